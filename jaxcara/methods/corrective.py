"""The fully corrective Frank-Wolfe method.

    v ← argmin over the domain of ⟨∇f(x), v⟩,  and v joins the atoms A
    w ← argmin over the simplex of f(Σ wₐ·a),  by Newton steps in the affine hull of A
    A ← the atoms with wₐ > 0,  and x ← Σ wₐ·a

That is a major iteration of the method in `active_set_newton/`, on the face that A spans.
"""

from typing import Any

from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.checks import as_size
from jaxcara.core.module import static
from jaxcara.iteration.corral import Corral
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.methods.active_set_newton.atom_face import FactoredFace
from jaxcara.methods.active_set_newton.method import MINOR_STEPS, NewtonState, major_iteration
from jaxcara.methods.herding import KernelWolfe
from jaxcara.methods.wolfe import Wolfe


class Corrective(Method):
    """Adds the oracle's atom, then optimises the weights of all the atoms it holds.

    It needs the fewest atoms and oracle calls of any method here, and it solves a problem on a
    polytope to rounding error. Its atoms stay affinely independent, so there are at most
    d + 1 of them. With k atoms, a step costs O(k²) beyond the oracle.

    For a Euclidean distance this is Wolfe's minimum-norm-point algorithm. Any other objective
    is corrected by Newton steps, solved by conjugate gradients with Wolfe's factorisation as
    the preconditioner.

    Args:
        newton_steps: The most Newton steps after each call of the oracle.

    Reference:
        Lacoste-Julien and Jaggi, "On the Global Linear Convergence of Frank-Wolfe Optimization
        Variants", Algorithm 3.
    """

    newton_steps: int = static()

    def __init__(self, newton_steps: int = MINOR_STEPS) -> None:
        self.newton_steps = as_size("newton_steps", newton_steps, minimum=0)

    def capabilities(self) -> tuple[Record, ...]:
        traits = Traits(
            independent_atoms=True,
            manages_capacity=True,
            is_finite=True,
            uses_gram=True,
            for_kernel=KernelWolfe,
        )
        return traits, Stepping(chunk=1)

    def specialise(self, problem: Problem) -> Method:
        return Wolfe() if problem.is_euclidean else self

    def init(self, problem: Problem, start: ActiveSet, memory: Any) -> State:
        corral, start = Corral.of(problem.domain, start, memory)
        face = FactoredFace(start, corral)
        return _as_state(NewtonState.start(problem, face, problem.probe(face.point(problem))))

    def step(self, problem: Problem, state: State, running: Array) -> State:
        now = state.memory._replace(face=state.memory.face.replace(active=state.active))
        now = now._replace(estimate=state.probe)
        return _as_state(major_iteration(problem, now, running, max(self.newton_steps, 1)))

    def finish(self, problem: Problem, state: State) -> State:
        corral = state.memory.face.corral.permuted(state.active.packing_order())
        return state._replace(active=state.active.packed(), memory=corral)


def _as_state(now: NewtonState) -> State:
    """The state as the loop sees it. Its memory holds only what the other fields do not."""
    rest = now._replace(face=now.face.replace(active=None), estimate=None, status=None)  # type: ignore[arg-type]
    return State(now.face.active, now.estimate, now.status, rest)
