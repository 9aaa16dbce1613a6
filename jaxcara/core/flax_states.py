"""Lets `flax.serialization` store our results, without importing Flax for those who never do.

Flax looks each class up in a registry of its own, so ours are entered as soon as both are loaded.
"""

import functools
import importlib.util
import sys
from typing import Any

_FLAX = "flax.serialization"
_waiting: dict[type, list[str]] = {}


def register(cls: type, fields: list[str]) -> None:
    """Makes a class storable as a dictionary of these fields."""
    _waiting[cls] = fields
    if hasattr(sys.modules.get(_FLAX), "register_serialization_state"):
        _enter(sys.modules[_FLAX])


def _enter(flax: Any) -> None:
    def save(fields: list[str], module: Any) -> dict[str, Any]:
        return {name: flax.to_state_dict(_held(module, name)) for name in fields}

    def load(module: Any, state: dict[str, Any]) -> Any:
        restore = lambda name: flax.from_state_dict(_held(module, name), state[name], name=name)
        return module.replace(**{name: restore(name) for name in state})

    while _waiting:
        cls, fields = _waiting.popitem()
        flax.register_serialization_state(cls, functools.partial(save, fields), load)


def _held(module: Any, name: str) -> Any:
    """A field as it is stored, even if a property hides it."""
    return vars(module).get(name, getattr(type(module), name, None))


class _AfterImport:
    """An import hook that finds nothing itself, and calls `_enter` once Flax's module has run."""

    def find_spec(self, name: str, *_: Any) -> Any:
        if name != _FLAX:
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        if spec is not None:
            run = spec.loader.exec_module

            def run_and_enter(module: Any) -> None:
                run(module)
                if module.__name__ == name:
                    _enter(module)

            spec.loader.exec_module = run_and_enter
        return spec


if _FLAX not in sys.modules:
    sys.meta_path.insert(0, _AfterImport())
