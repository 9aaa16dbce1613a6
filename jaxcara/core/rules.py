"""The `custom_jvp` and `custom_vjp` rules of a traced function, with the arrays they close over.

A trace holds such a rule as Python code, which JAX runs only when it differentiates. So the rule's
arrays are not among the trace's constants, and a program that was compiled for one trace would use
them for every other. Here each rule is traced too, and its arrays become operands of its call.

A rule usually calls its own function, whose rule calls it again. That ends at the first call whose
function, rule and arrays repeat those of a call above it.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from jaxcara.core.implicit import directional
from jaxcara.core.signatures import constant_key, signature

_MAX_DEPTH = 4  # A rule this far below a call is not traced, but compared by its identity.


@dataclasses.dataclass(eq=False)
class _Rule:
    """A call with a custom derivative.

    Attributes:
        call: Its equation. The first operands are the arrays that its function closes over.
        derivative: A map from the operands and some tangents (or for `custom_vjp`, cotangents) to
            the results and theirs.
        places: The place of each constant of `derivative`, among the arrays of all the rules.
        outline: A key for all that, which leaves out the rules that `derivative` calls.
        inner: Those rules, by the identity of their equations. Some may be this one, or above it.
    """

    call: JaxprEqn
    derivative: Jaxpr
    places: tuple[int, ...]
    outline: Hashable
    inner: dict[int, "_Rule"] = dataclasses.field(default_factory=dict)

    def key(self, above: tuple["_Rule", ...] = ()) -> Hashable:
        if self in above:
            return above.index(self)
        return self.outline, tuple(_keys(self.derivative, self.inner, (*above, self)))


def with_explicit_rules(traced: ClosedJaxpr) -> tuple[Jaxpr, list[Any], Hashable]:
    """The same jaxpr with its rules' arrays as further constants, all its constants, and its rules.

    The last is a key for the rules of the jaxpr's own equations, whatever values their arrays have.
    """
    arrays = _Arrays()
    rules = arrays.rules_of(traced.jaxpr, above=())
    keys = tuple(_keys(traced.jaxpr, rules, above=()))
    return _explicit(traced.jaxpr, rules, arrays.types), [*traced.consts, *arrays.values], keys


def outline_of(jaxpr: Jaxpr) -> Hashable:
    """A key for a jaxpr, which leaves out the rules of its own equations."""
    return signature(jaxpr, lambda call: () if _has_rule(call) else None, _key_with_arrays)


class _Arrays:
    """The distinct arrays that some rules close over."""

    def __init__(self) -> None:
        self.places: dict[Hashable, int] = {}
        self.values: list[Any] = []
        self.types: list[Any] = []

    def place(self, value: Any, variable: Var) -> int:
        place = self.places.setdefault((variable.aval, constant_key(value)), len(self.values))
        if place == len(self.values):
            self.values.append(value)
            self.types.append(variable.aval)
        return place

    def rules_of(self, jaxpr: Jaxpr, above: tuple[_Rule, ...]) -> dict[int, _Rule]:
        """The rules of those of a jaxpr's own equations that have one which can be traced."""
        found = {id(call): self.rule_of(call, above) for call in jaxpr.eqns if _has_rule(call)}
        return {identity: rule for identity, rule in found.items() if rule is not None}

    def rule_of(self, call: JaxprEqn, above: tuple[_Rule, ...]) -> _Rule | None:
        if len(above) == _MAX_DEPTH or (traced := _derivative_of(call)) is None:
            return None
        places = tuple(map(self.place, traced.consts, traced.jaxpr.constvars))
        outline = (outline_of(_alone(call)), outline_of(traced.jaxpr), places)
        for earlier in above:
            if earlier.outline == outline:
                return earlier
        rule = _Rule(call, traced.jaxpr, places, outline)
        rule.inner = self.rules_of(traced.jaxpr, (*above, rule))
        return rule


def _has_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def _is_forward(call: JaxprEqn) -> bool:
    return call.primitive.name == "custom_jvp_call"


def _keys(jaxpr: Jaxpr, rules: dict[int, _Rule], above: tuple[_Rule, ...]) -> Any:
    by_identity = lambda call: signature(_alone(call), lambda _: None, lambda _: None)
    for call in filter(_has_rule, jaxpr.eqns):
        yield rules[id(call)].key(above) if id(call) in rules else by_identity(call)


def _key_with_arrays(call: JaxprEqn) -> Hashable | None:
    """The key of a rule inside a loop or a branch, whose arrays stay where they are."""
    arrays = _Arrays()
    rule = arrays.rule_of(call, above=()) if _has_rule(call) else None
    return rule and (rule.key(), tuple(arrays.places))


def _alone(call: JaxprEqn) -> Jaxpr:
    """The jaxpr of one equation."""
    operands, results = ([Var(v.aval) for v in side] for side in (call.invars, call.outvars))
    equation = call.replace(invars=[*operands], outvars=results)
    return call.params["call_jaxpr"].jaxpr.replace(
        invars=operands, outvars=results, eqns=[equation]
    )


def _derivative_of(call: JaxprEqn) -> ClosedJaxpr | None:
    """The rule, traced with all the arguments moving, or `None` if that would not describe it."""
    if call.params["symbolic_zeros"]:  # It may compute something else for each set of arguments.
        return None
    try:
        return _forward_rule(call) if _is_forward(call) else _backward_rule(call)
    except Exception:  # The rule may never be needed. If it is, JAX raises its error again.
        return None


def _forward_rule(call: JaxprEqn) -> ClosedJaxpr | None:
    # `jax.jvp` would give the same, but its calls would forget which operands they close over.
    closed, arguments = _split(call, call.invars)
    jaxpr, constants, zeros = call.params["jvp_jaxpr_fun"].call_wrapped(*[False] * len(arguments))
    jaxpr = jaxpr.replace(invars=[*(Var(v.aval) for v in closed), *jaxpr.invars])
    return None if any(zeros) else ClosedJaxpr(jaxpr, constants)


def _backward_rule(call: JaxprEqn) -> ClosedJaxpr:
    def backward(closed: Any, arguments: Any, cotangents: Any) -> Any:
        function = functools.partial(jax.core.eval_jaxpr, _alone(call), [], *closed)
        results, pull_back = jax.vjp(function, *arguments)
        return results, pull_back(cotangents)

    cotangents = [v.aval.to_tangent_aval() for v in call.outvars]
    return jax.make_jaxpr(backward)(*_split(call, [v.aval for v in call.invars]), cotangents)


def _split(call: JaxprEqn, operands: Any) -> tuple[list[Any], list[Any]]:
    """The arrays that the function closes over, and its arguments."""
    count = call.params["num_consts"]
    return list(operands[:count]), list(operands[count:])


def _explicit(jaxpr: Jaxpr, rules: dict[int, _Rule], types: list[Any]) -> Jaxpr:
    """The jaxpr with a new constant for each of the rules' arrays, which every call passes on."""
    arrays = [Var(aval) for aval in types]

    def rebuilt(call: JaxprEqn) -> JaxprEqn:
        if id(call) not in rules or not (arrays or call.params["num_consts"]):
            return call
        wrap = _with_jvp if _is_forward(call) else _with_vjp
        operands = _split(call, [v.aval for v in call.invars])
        (new,) = jax.make_jaxpr(wrap(rules[id(call)], types))(types, *operands).eqns
        return new.replace(invars=[*arrays, *call.invars], outvars=call.outvars)

    return jaxpr.replace(constvars=[*jaxpr.constvars, *arrays], eqns=list(map(rebuilt, jaxpr.eqns)))


def _function(rule: _Rule, closed: Any, arguments: Any) -> list[Any]:
    """The function without its rule, which gives its derivative in the arrays it closes over."""
    function = rule.call.params["call_jaxpr"]
    return jax.core.eval_jaxpr(function.jaxpr, function.consts, *closed, *arguments)


def _differentiate(rule: _Rule, types: list[Any], arrays: Any, *operands: Any) -> tuple[Any, Any]:
    """Evaluates the rule's `derivative`."""
    constants = [*(arrays[place] for place in rule.places), *arrays]
    jaxpr = _explicit(rule.derivative, rule.inner, types)
    found = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(operands))
    return found[: len(rule.call.outvars)], found[len(rule.call.outvars) :]


def _with_jvp(rule: _Rule, types: list[Any]) -> Any:
    call = jax.custom_jvp(lambda arrays, closed, arguments: _function(rule, closed, arguments))

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        (_, closed, arguments), (_, d_closed, d_arguments) = primals, tangents
        results, changes = _differentiate(rule, types, *primals, list(map(_dense, d_arguments)))
        if not all(isinstance(tangent, SymbolicZero) for tangent in d_closed):
            more = directional(lambda closed: _function(rule, closed, arguments), closed, d_closed)
            changes = [
                a if a.dtype == jax.float0 else a + b for a, b in zip(changes, more, strict=True)
            ]
        return results, changes

    call.defjvp(jvp, symbolic_zeros=True)
    return call


def _with_vjp(rule: _Rule, types: list[Any]) -> Any:
    call = jax.custom_vjp(lambda arrays, closed, arguments: _function(rule, closed, arguments))

    def forward(*marked: Any) -> tuple[Any, Any]:
        operands = custom_vjp_primal_tree_values(marked)
        zeros = [_dense(SymbolicZero(v.aval.to_tangent_aval())) for v in rule.call.outvars]
        # Only the structure of a residual is static, so `None` stands for false.
        closed_moves = () if any(x.perturbed for x in marked[1]) else None
        return _differentiate(rule, types, *operands, zeros)[0], (operands, closed_moves)

    def backward(residuals: Any, cotangents: Any) -> Any:
        (arrays, closed, arguments), closed_moves = residuals
        cotangents, d_closed = list(map(_dense, cotangents)), None
        if closed_moves is not None:
            of_closed = functools.partial(_function, rule, arguments=arguments)
            (d_closed,) = jax.vjp(of_closed, closed)[1](cotangents)
        return None, d_closed, _differentiate(rule, types, arrays, closed, arguments, cotangents)[1]

    call.defvjp(forward, backward, symbolic_zeros=True)
    return call


def _dense(tangent: Any) -> Any:
    if not isinstance(tangent, SymbolicZero):
        return tangent
    return jax.interpreters.ad.zeros_like_aval(tangent.aval)
