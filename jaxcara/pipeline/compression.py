"""Gives a user's method a free slot for each new atom, or stops it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.batching import when
from jaxcara.core.status import Status, first_status
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.methods.wolfe.decompose import nearest_in_hull


class _Compressing(Method):
    """A method whose full active set is rewritten over fewer atoms, at the same point.

    `ActiveSet.plus` leaves a full set as it is, so without this the method would make no progress.
    """

    method: Method

    def capabilities(self) -> tuple[Record, ...]:
        return Traits.of(self.method), Stepping.of(self.method)

    def is_valid(self) -> Array:
        return self.method.is_valid()

    def init(self, problem: Problem, start: Any, memory: Any) -> State:
        return self.method.init(problem, start, memory)

    def finish(self, problem: Problem, state: State) -> State:
        return self.method.finish(problem, state)

    def step(self, problem: Problem, state: State, running: Array) -> State:
        state = self.method.step(problem, state, running)
        atoms, atom = state.active, getattr(state.probe, "atom", None)
        if atoms is None or atom is None or not problem.can_outgrow(atoms.capacity):
            return state
        is_full, total = running & (atoms.slot_for(atom) == atoms.capacity), jnp.sum(atoms.weights)

        def compressed() -> Array:
            point = problem.domain.combine(atoms.atoms, atoms.weights / total)
            weights, is_same = nearest_in_hull(problem.domain, atoms.normalised(), point, is_full)
            return jnp.where(is_same, total * weights, atoms.weights)

        atoms = atoms.replace(weights=when(is_full, compressed, atoms.weights))
        stuck = is_full & jnp.all(atoms.occupied)
        return state._replace(
            active=atoms, status=first_status((stuck, Status.MAX_ATOMS), otherwise=state.status)
        )


def specialised(method: Method, problem: Problem) -> Method:
    """The algorithm that a method stands for on a problem, with a slot kept for each new atom."""
    method = method.specialise(problem)
    traits = Traits.of(method)
    return method if traits.manages_capacity or not traits.keeps_atoms else _Compressing(method)
