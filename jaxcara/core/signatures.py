"""Keys that are equal only if two traces compute the same function of their inputs and constants.

A printed jaxpr is no such key. It rounds numbers, and shows only the name of a derivative rule or a
callback. So these compare the structure itself. A function, and any other parameter whose class
defines no equality, is compared by its identity.
"""

import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

RuleKey = Callable[[JaxprEqn], Hashable | None]
"""Maps an equation to a key for its derivative rule, or to `None` to compare that by identity."""

_RULE_PARAMETERS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_CONTEXT = ("compute_type", "threefry_partitionable", "xla_metadata")  # These alter the lowering.
_JITTED: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Same:
    """A key that equals only a key of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


def signature(jaxpr: Jaxpr, rule_key: RuleKey, inner_rule_key: RuleKey) -> Hashable:
    """The jaxpr's equations, with its variables numbered in the order that they are defined.

    Args:
        jaxpr: The jaxpr.
        rule_key: The keys for the rules of its own equations.
        inner_rule_key: Those for the rules inside its loops, branches and calls.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers: dict[Any, Any] = {variable: number for number, variable in enumerate(inputs)}
    operand = lambda v: (v.aval, constant_key(v.val)) if isinstance(v, Literal) else numbers[v]
    equations = []
    for equation in jaxpr.eqns:
        parameters = _parameters(equation, rule_key(equation), inner_rule_key)
        context = tuple(str(getattr(equation.ctx, name, None)) for name in _CONTEXT)
        operands = tuple(map(operand, equation.invars))
        equations.append((equation.primitive, operands, parameters, context))
        numbers.update(
            {variable: (len(equations), i) for i, variable in enumerate(equation.outvars)}
        )
    types = tuple(variable.aval for variable in inputs)
    return len(jaxpr.constvars), types, tuple(equations), tuple(map(operand, jaxpr.outvars))


def without_constvars(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with its constants as its first inputs. All releases of JAX agree on that form."""
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def with_inputs(jaxpr: Jaxpr, place: int, inputs: list[Var]) -> Jaxpr:
    """Such a jaxpr with more inputs, from some place on."""
    return jaxpr.replace(invars=[*jaxpr.invars[:place], *inputs, *jaxpr.invars[place:]])


def constant_key(value: Any) -> Hashable:
    """The identity of a JAX array, which cannot change, and the bytes of any other."""
    if isinstance(value, jax.Array | jax.core.Tracer):
        return Same(value)
    array = np.asarray(value)
    return Same(value) if array.dtype == object else (array.dtype, array.shape, array.tobytes())


def _parameters(equation: JaxprEqn, rule: Hashable | None, inner_rule_key: RuleKey) -> Hashable:
    def key(name: str, value: Any) -> Hashable:
        if name == "jaxpr" and equation.primitive.name == "jit":
            # JAX reuses the trace of a jitted function, with its rules, so their identity will do.
            if value not in _JITTED:
                _JITTED[value] = _parameter(value, lambda _: None)
            return _JITTED[value]
        return _parameter(value, inner_rule_key)

    skipped = () if rule is None else _RULE_PARAMETERS
    named = sorted(equation.params.items())
    return rule, tuple((name, key(name, value)) for name, value in named if name not in skipped)


def _parameter(value: Any, rule_key: RuleKey) -> Any:
    if isinstance(value, ClosedJaxpr | Jaxpr):  # Newer releases of JAX make these one class.
        constants = tuple(map(constant_key, getattr(value, "consts", ())))
        jaxpr: Any = getattr(value, "jaxpr", value)
        return signature(jaxpr, rule_key, rule_key), constants
    if isinstance(value, tuple | list):
        return type(value), tuple(_parameter(entry, rule_key) for entry in value)
    if isinstance(value, float | complex | np.generic | np.ndarray):  # 0.0 equals −0.0
        return type(value), constant_key(value)
    if hasattr(value, "callback_func"):  # JAX wraps a callback anew in each trace.
        callback = value.callback_func  # Python binds a method anew too, and compares it soundly.
        return callback if inspect.ismethod(callback) else Same(callback), value.in_tree
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value  # Unless its class defines equality, that is its identity too.
