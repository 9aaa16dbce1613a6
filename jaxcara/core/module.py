"""The base class that makes domains, methods and results immutable pytrees."""

import dataclasses
import inspect
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax

from jaxcara.core import flax_states


def static(**options: Any) -> Any:
    """Declares a field that is part of the compiled program, such as a size, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


class Module:
    """An immutable dataclass that is a pytree.

    A subclass may write its own `__init__` to check and convert its arguments, and may assign
    each field once there. JAX rebuilds instances without calling `__init__`, because it fills
    them with placeholders that no check would accept.
    """

    _writes_init: ClassVar[bool] = False

    if TYPE_CHECKING:  # stands for the generated ones

        def __init__(self, *values: Any, **named: Any) -> None: ...

    def __init_subclass__(cls) -> None:
        # A class gets a generated `__init__` unless it, or a base, has a hand-written one.
        authors = [base for base in cls.__mro__ if vars(base).get("_writes_init")]
        cls._writes_init = "__init__" in vars(cls)
        if authors and not cls._writes_init:
            cls.__init__ = authors[0].__init__  # type: ignore[method-assign, misc]
        for name in inspect.get_annotations(cls).keys() - vars(cls).keys():
            if inspect.isfunction(inspect.getattr_static(cls, name, None)):
                setattr(cls, name, dataclasses.field())  # an inherited method is not a default
        dataclasses.dataclass(cls, eq=False, init="__init__" not in vars(cls), repr=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            held = vars(module)  # a subclass may hide a field behind a property
            children = [held[name] if name in held else getattr(module, name) for name in traced]
            return children, tuple(getattr(module, name) for name in fixed)

        def flatten_with_keys(module: Module) -> tuple[list[Any], tuple[Any, ...]]:
            children, statics = flatten(module)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), statics

        def unflatten(statics: tuple[Any, ...], children: Iterable[Any]) -> Module:
            module = object.__new__(cls)
            vars(module).update(zip(fixed + traced, (*statics, *children), strict=True))
            return module

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        flax_states.register(cls, traced)

    def __setattr__(self, name: str, value: Any) -> None:
        owner = type(self).__name__
        if name not in self.__dataclass_fields__:  # type: ignore[attr-defined]
            raise AttributeError(f"{owner} has no field {name!r}. Declare it in the class body.")
        if name in vars(self):
            raise AttributeError(f"{owner} is immutable. Use .replace({name}=...).")
        vars(self)[name] = value

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={_brief(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with some fields changed. The new values are not checked."""
        copy = object.__new__(type(self))
        for name, value in (vars(self) | changes).items():
            setattr(copy, name, value)
        return copy


def _brief(value: Any) -> str:
    if getattr(value, "ndim", 0):
        return f"{value.dtype}{list(value.shape)}"
    return str(value)
