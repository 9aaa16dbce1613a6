"""A user's function as a pytree, with the arrays that it closes over as leaves."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxcara.core.meshes import explicit_mesh, meshes_of
from jaxcara.core.module import Module, static
from jaxcara.core.numerics import at_full_precision
from jaxcara.core.rules import key_without_rules, with_explicit_rules
from jaxcara.core.signatures import with_inputs, without_constvars
from jaxcara.core.varying import axes_of, axes_of_type, hide, retype, vary

_EXPLICIT_MESH = (
    "A function of yours closes over an array on a mesh with explicit axes. Pass the array in "
    "`args`, or as a field of a `jc.Domain`, or build the mesh with `jax.sharding.Mesh`."
)
_UNTRACEABLE = (
    "A function of yours reads the values in an array, as NumPy or a Python `if` does, but it must "
    "be written in JAX. If an oracle cannot be, wrap it as `lambda d: jax.pure_callback(oracle, "
    'jax.ShapeDtypeStruct(d.shape, d.dtype), d, vmap_method="sequential")`.'
)


class Closure(Module):
    """A function, traced for arguments like the examples given.

    Making its arrays explicit lets derivatives reach them. It also lets a solver reuse its
    compiled program when only those arrays have changed, and never run on stale ones.

    Args:
        function: The function.
        *examples: Its arguments, or their shapes and types.
        lifts_numbers: Whether its Python numbers become inputs too, so new ones reuse a program.
        is_picklable: Whether this is part of an object that the user holds. It then keeps the
            function, and in `shard_map` its arrays keep the mesh axes that they vary over.
    """

    arrays: list[Any]
    program: "_Program" = static()
    _holds_users_arrays = True

    @at_full_precision
    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        lifts_numbers: bool = False,
        is_picklable: bool = False,
    ) -> None:
        traced, result = _trace(function, examples)
        if axes := axes_of(traced.consts):  # In `shard_map`, trace again with varying inputs.
            traced, result = _trace(function, examples, axes)
        # A picklable closure is built outside `on_any_mesh`, where mesh axes are still explicit.
        # Its inputs need a sharding on that mesh, so trace it again with replicated ones.
        mesh = explicit_mesh(meshes_of(traced.consts)) if is_picklable else None
        if mesh is not None:
            replicated = jax.NamedSharding(mesh, jax.P())
            on_mesh = [
                jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=replicated) for x in examples
            ]
            traced, result = _trace(function, on_mesh)
        jaxpr, constants, rules = with_explicit_rules(
            without_constvars(traced.jaxpr), traced.consts
        )
        jaxpr, numbers = _lifted(jaxpr, len(constants)) if lifts_numbers else (jaxpr, [])
        operations = (key_without_rules(jaxpr), rules)
        # The entry points make the axes of their arguments automatic, but cannot reach these.
        explicit = [x for x in constants if jax.typeof(x).sharding.mesh.explicit_axes]
        if explicit and jax.sharding.get_abstract_mesh().auto_axes:
            raise TypeError(_EXPLICIT_MESH)
        # JAX wraps a NumPy constant in a type of its own, which cannot be pickled.
        arrays: Any = [x if isinstance(x, jax.Array) else np.asarray(x) for x in constants]
        self.arrays = [*(arrays if is_picklable else map(hide, arrays)), *numbers]
        self.program = _Program(
            function, jaxpr, operations, result, axes, mesh, examples if is_picklable else None
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Unpickles. Release 0.2.0 did not store the arrays of derivative rules."""
        unstored = vars(fields["program"]).pop("unstored", [])
        vars(self).update(fields, arrays=[*fields["arrays"], *unstored])

    def __call__(self, *arguments: Any) -> Any:
        program, inputs = self.program, jax.tree.leaves(arguments)
        if program.axes or axes_of((self.arrays, inputs)):
            results = _call_in_shard_map(program, self.arrays, inputs)
        elif set(program.explicit_axes) & set(jax.sharding.get_abstract_mesh().auto_axes):
            results = _call_on_explicit_axes(program, [*self.arrays, *inputs])
        else:
            results = jax.core.eval_jaxpr(program.jaxpr, [], *self.arrays, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.result), results)

    def with_equations(self, equations: list[Any]) -> "Closure":
        """The closure with other equations, which must compute the same function."""
        program = object.__new__(_Program)
        jaxpr = self.program.jaxpr.replace(eqns=equations)
        vars(program).update(vars(self.program), jaxpr=jaxpr)
        return self.replace(program=program)

    @property
    def result(self) -> Any:
        """The shape and dtype of what the function returns."""
        return self.program.result


@contextlib.contextmanager
def must_trace() -> Iterator[None]:
    """Explains the error that JAX raises when a user's function is not written in JAX."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        if not str(error).startswith(_UNTRACEABLE):
            error.args = (f"{_UNTRACEABLE}\n\n{error}",)
        raise


def _trace(function: Callable[..., Any], examples: Any, axes: Any = None) -> tuple[Any, Any]:
    # The lambda is new each time, which keeps JAX from reusing an earlier trace.
    enter = lambda x: x if axes is None else retype(x, axes)
    trace = jax.make_jaxpr(lambda *a: function(*jax.tree.map(enter, a)), return_shape=True)
    try:
        with must_trace():
            return trace(*examples)
    except ValueError as error:
        if "aval mesh" in str(error):
            raise TypeError(_EXPLICIT_MESH) from error
        raise


def _lifted(jaxpr: Jaxpr, count: int) -> tuple[Jaxpr, list[Any]]:
    """Turns the finite scalar literals of the top-level equations into inputs.

    They come after the first `count` inputs. This returns the new jaxpr, and their values.
    """
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.shape or aval.dtype.kind not in "if":
            return atom
        number = np.asarray(atom.val, aval.dtype)
        if not np.isfinite(number):
            return atom
        is_python = aval.weak_type and jnp.result_type(number.item()) == aval.dtype
        lifted[variable := Var(aval)] = number.item() if is_python else number
        return variable

    equations = [e.replace(invars=list(map(lift, e.invars))) for e in jaxpr.eqns]
    return with_inputs(jaxpr, count, [*lifted]).replace(eqns=equations), [*lifted.values()]


def _call_on_explicit_axes(program: "_Program", inputs: list[Any]) -> list[Any]:
    """Undoes an entry point's switch to automatic axes, for a function traced before it."""
    types: list[Any] = [variable.aval for variable in program.jaxpr.invars]
    specs = tuple(aval.sharding.spec for aval in types)
    call = functools.partial(jax.core.eval_jaxpr, program.jaxpr, [])
    return jax.sharding.explicit_axes(call, axes=program.explicit_axes, in_sharding=specs)(*inputs)


def _call_in_shard_map(program: "_Program", arrays: list[Any], inputs: list[Any]) -> list[Any]:
    """Gives the constants the varying mesh axes that they were traced with, for the call alone."""
    axes = axes_of((arrays, inputs))
    constants = program.jaxpr.invars[: len(arrays)]
    traced = [axes_of_type(variable.aval) for variable in constants]
    pairs = zip(arrays, traced, strict=True)
    # Over the program's other axes, an array's gradient would be summed twice, so it is averaged.
    arrays = [retype(vary(x, axes), own, program.axes - own) for x, own in pairs]
    inputs = [hide(vary(x, axes)) for x in inputs]
    results = jax.core.eval_jaxpr(program.jaxpr, [], *arrays, *inputs)
    return [retype(result, axes) for result in results]


class _Program:
    """A jaxpr that equals any other trace of the same code with the same operations.

    Its first inputs are the closure's arrays.
    """

    unstored: list[Any]  # the arrays of custom derivative rules, which 0.2.0's pickles omit

    def __init__(
        self,
        function: Callable[..., Any],
        jaxpr: Jaxpr,
        operations: Hashable,
        result: Any,
        axes: Any,
        mesh: Any,
        examples: Any,
    ) -> None:
        self.jaxpr, self.result, self.axes = jaxpr, result, axes
        self.explicit_axes = () if mesh is None else mesh.explicit_axes
        describe = lambda x: (x.shape, np.dtype(x.dtype))
        self._source = None if examples is None else (function, list(map(describe, examples)))
        function = inspect.unwrap(function)
        code = getattr(function, "__code__", type(function))
        self._key = (code, operations, jax.tree.structure(result), mesh)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __repr__(self) -> str:
        return "<traced function>"

    def __deepcopy__(self, memo: Any) -> "_Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A jaxpr cannot be pickled, so the function is, and is traced again when it is loaded."""
        if self._source is None:
            raise TypeError("Pickle your function itself, and not the solver's trace of it.")
        constants: list[Any] = [v.aval for v in self.jaxpr.invars[: -len(self._source[1])]]
        return _retraced, (*self._source, [constant.shape for constant in constants])


def _retraced(function: Callable[..., Any], examples: Any, shapes: Any) -> _Program:
    canonical = jax.dtypes.canonicalize_dtype
    examples = [jax.ShapeDtypeStruct(shape, canonical(dtype)) for shape, dtype in examples]
    closure = Closure(function, *examples, is_picklable=True)
    closure.program.unstored = closure.arrays[len(shapes) :]
    if list(map(np.shape, closure.arrays[: len(shapes)])) != shapes:
        raise ValueError(f"{function!r} no longer closes over the arrays that it was pickled with.")
    return closure.program
