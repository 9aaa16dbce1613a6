"""The `custom_jvp` and `custom_vjp` rules of a traced function, with the arrays they close over.

A trace holds such a rule as Python code, which JAX runs only when it differentiates. So the rule's
arrays are not among the trace's constants, and a program that was compiled for one trace would use
them for every other. Here each rule is traced too, and its arrays become operands of its call.

A rule usually calls its own function, whose rule calls it again. A call counts as such a recursion
if one of its callers has the same function, and a rule with the same source, trace and arrays.
"""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values, zero_from_primal
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jax.interpreters.ad import zeros_like_aval

from jaxcara.core.implicit import directional
from jaxcara.core.signatures import constant_key, signature, with_inputs, without_constvars

_MAX_DEPTH = 4  # A rule with this many callers is not traced, but compared by its identity.


@dataclasses.dataclass(eq=False)
class _Rule:
    """A call with a custom derivative.

    Attributes:
        call: Its equation. The first operands are the arrays that its function closes over.
        derivative: A map from its constants, the operands and some tangents (or for `custom_vjp`,
            cotangents) to the results and theirs.
        indices: The index of each constant of `derivative`, among the arrays of all the rules.
        own_key: A key for all that, which leaves out the rules that `derivative` calls.
        inner: Those rules, by the identity of their equations. One may be this or a caller.
    """

    call: JaxprEqn
    derivative: Jaxpr
    indices: tuple[int, ...]
    own_key: Hashable
    inner: dict[int, "_Rule"] = dataclasses.field(default_factory=dict)

    def key(self, callers: tuple["_Rule", ...] = ()) -> Hashable:
        if self in callers:
            return callers.index(self)
        return self.own_key, tuple(_keys(self.derivative, self.inner, (*callers, self)))


def with_explicit_rules(jaxpr: Jaxpr, constants: list[Any]) -> tuple[Jaxpr, list[Any], Hashable]:
    """The same jaxpr with its rules' arrays as further constants, all its constants, and its rules.

    The constants are the first inputs. The last result is a key for the rules of the jaxpr's own
    equations, which leaves out their arrays.
    """
    arrays = _Arrays(depth=0)
    rules = arrays.rules_of(jaxpr, callers=())
    keys = tuple(_keys(jaxpr, rules, callers=()))
    return _explicit(jaxpr, len(constants), rules, arrays.types), [*constants, *arrays.values], keys


def key_without_rules(jaxpr: Jaxpr, depth: int = 0) -> Hashable:
    """A key for a jaxpr, which leaves out the rules of its own equations."""
    leave_out = lambda call: "any rule" if _has_rule(call) else None
    return signature(jaxpr, leave_out, functools.partial(_key_with_arrays, depth=depth))


class _Arrays:
    """The distinct arrays that some rules close over. `depth` other rules enclose those."""

    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.indices: dict[Hashable, int] = {}
        self.values: list[Any] = []
        self.types: list[Any] = []

    def index(self, value: Any, variable: Var) -> int:
        index = self.indices.setdefault((variable.aval, constant_key(value)), len(self.values))
        if index == len(self.values):
            self.values.append(value)
            self.types.append(variable.aval)
        return index

    def rules_of(self, jaxpr: Jaxpr, callers: tuple[_Rule, ...]) -> dict[int, _Rule]:
        """The rules of those of a jaxpr's own equations that have one which can be traced."""
        found = {id(call): self.rule_of(call, callers) for call in jaxpr.eqns if _has_rule(call)}
        return {identity: rule for identity, rule in found.items() if rule is not None}

    def rule_of(self, call: JaxprEqn, callers: tuple[_Rule, ...]) -> _Rule | None:
        depth = self.depth + len(callers) + 1
        if depth > _MAX_DEPTH or (traced := _derivative_of(call)) is None:
            return None
        jaxpr, constants = traced
        indices = tuple(map(self.index, constants, jaxpr.invars))
        source = call.params["jvp_jaxpr_fun" if _is_custom_jvp(call) else "bwd"].debug_info
        function, derivative = (key_without_rules(part, depth) for part in (_alone(call), jaxpr))
        own_key = (function, source.func_src_info, derivative, indices)
        for earlier in callers:
            if earlier.own_key == own_key:
                return earlier
        rule = _Rule(call, jaxpr, indices, own_key)
        rule.inner = self.rules_of(jaxpr, (*callers, rule))
        return rule


def _has_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def _is_custom_jvp(call: JaxprEqn) -> bool:
    return call.primitive.name == "custom_jvp_call"


def _keys(jaxpr: Jaxpr, rules: dict[int, _Rule], callers: tuple[_Rule, ...]) -> Any:
    by_identity = lambda call: signature(_alone(call), lambda _: None, lambda _: None)
    for call in filter(_has_rule, jaxpr.eqns):
        yield rules[id(call)].key(callers) if id(call) in rules else by_identity(call)


def _key_with_arrays(call: JaxprEqn, depth: int) -> Hashable | None:
    """The key of a rule inside a loop or a branch, whose arrays stay where they are."""
    arrays = _Arrays(depth)
    rule = arrays.rule_of(call, callers=()) if _has_rule(call) else None
    return rule and (rule.key(), tuple(arrays.indices))


def _alone(call: JaxprEqn) -> Jaxpr:
    """The jaxpr of one equation."""
    operands, results = ([Var(v.aval) for v in side] for side in (call.invars, call.outvars))
    equation = call.replace(invars=[*operands], outvars=results)
    return call.params["call_jaxpr"].jaxpr.replace(
        invars=operands, outvars=results, eqns=[equation]
    )


def _derivative_of(call: JaxprEqn) -> tuple[Jaxpr, list[Any]] | None:
    """The rule, traced with a tangent for every argument, and its constants.

    It is `None` if that cannot describe the rule.
    """
    if call.params["symbolic_zeros"]:  # It may compute something else for each set of arguments.
        return None
    try:
        return _forward_rule(call) if _is_custom_jvp(call) else _backward_rule(call)
    except Exception:  # The rule may never be needed. If it is, JAX raises its error again.
        return None


def _forward_rule(call: JaxprEqn) -> tuple[Jaxpr, list[Any]] | None:
    # `jax.jvp` would give the same, but would reset `num_consts` in the calls inside the rule.
    closed, arguments = _split(call, call.invars)
    jaxpr, constants, zeros = call.params["jvp_jaxpr_fun"].call_wrapped(*[False] * len(arguments))
    jaxpr = with_inputs(without_constvars(jaxpr), len(constants), [Var(v.aval) for v in closed])
    return None if any(zeros) else (jaxpr, constants)


def _backward_rule(call: JaxprEqn) -> tuple[Jaxpr, list[Any]]:
    def backward(closed: Any, arguments: Any, cotangents: Any) -> Any:
        function = functools.partial(jax.core.eval_jaxpr, _alone(call), [], *closed)
        results, pull_back = jax.vjp(function, *arguments)
        return results, pull_back(cotangents)

    cotangents = [v.aval.to_tangent_aval() for v in call.outvars]
    closed, arguments = _split(call, [v.aval for v in call.invars])
    traced = jax.make_jaxpr(backward)(closed, arguments, cotangents)

    # That has reset `num_consts` in the calls of the rule's forward pass, which come first.
    forward, _ = call.params["fwd_jaxpr_thunk"].call_wrapped(*[True] * len(arguments))
    originals = filter(_has_rule, forward.eqns)
    restored = lambda inner: inner.replace(params=next(originals, inner).params)
    equations = [restored(e) if _has_rule(e) else e for e in traced.jaxpr.eqns]
    return without_constvars(traced.jaxpr).replace(eqns=equations), traced.consts


def _split(call: JaxprEqn, operands: Any) -> tuple[list[Any], list[Any]]:
    """The arrays that the function closes over, and its arguments."""
    count = call.params["num_consts"]
    return list(operands[:count]), list(operands[count:])


def _explicit(jaxpr: Jaxpr, count: int, rules: dict[int, _Rule], types: list[Any]) -> Jaxpr:
    """The jaxpr with the rules' arrays after its `count` constants. Every call passes them on."""
    arrays = [Var(aval) for aval in types]

    def rebuilt(call: JaxprEqn) -> JaxprEqn:
        if id(call) not in rules or not (arrays or call.params["num_consts"]):
            return call
        wrap = _with_jvp if _is_custom_jvp(call) else _with_vjp
        operands = _split(call, [v.aval for v in call.invars])
        (new,) = jax.make_jaxpr(wrap(rules[id(call)], types))(types, *operands).eqns
        return new.replace(invars=[*arrays, *call.invars], outvars=call.outvars)

    return with_inputs(jaxpr, count, arrays).replace(eqns=list(map(rebuilt, jaxpr.eqns)))


def _function(rule: _Rule, closed: Any, arguments: Any) -> list[Any]:
    """The function without its rule, which gives its derivative in the arrays it closes over."""
    function = rule.call.params["call_jaxpr"]
    return jax.core.eval_jaxpr(function.jaxpr, function.consts, *closed, *arguments)


def _differentiate(rule: _Rule, types: list[Any], arrays: Any, *operands: Any) -> tuple[Any, Any]:
    """Evaluates the rule's `derivative`."""
    constants = [*(arrays[index] for index in rule.indices), *arrays]
    jaxpr = _explicit(rule.derivative, len(rule.indices), rule.inner, types)
    found = jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(operands))
    return found[: len(rule.call.outvars)], found[len(rule.call.outvars) :]


def _with_jvp(rule: _Rule, types: list[Any]) -> Any:
    call = jax.custom_jvp(lambda arrays, closed, arguments: _function(rule, closed, arguments))

    def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        # The function's value does not depend on the rule's arrays, so their tangents go unused.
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
        zeros = [zeros_like_aval(v.aval.to_tangent_aval()) for v in rule.call.outvars]
        # Only the structure of a residual is static, so `None` stands for false.
        closed_moves = () if any(x.perturbed for x in marked[1]) else None
        return _differentiate(rule, types, *operands, zeros)[0], (operands, closed_moves)

    def backward(residuals: Any, cotangents: Any) -> Any:
        (arrays, closed, arguments), closed_moves = residuals
        cotangents, d_closed = list(map(_dense, cotangents)), list(map(zero_from_primal, closed))
        if closed_moves is not None:
            of_closed = functools.partial(_function, rule, arguments=arguments)
            (d_closed,) = jax.vjp(of_closed, closed)[1](cotangents)
        return None, d_closed, _differentiate(rule, types, arrays, closed, arguments, cotangents)[1]

    call.defvjp(forward, backward, symbolic_zeros=True)
    return call


def _dense(tangent: Any) -> Any:
    if not isinstance(tangent, SymbolicZero):
        return tangent
    return zeros_like_aval(tangent.aval)
