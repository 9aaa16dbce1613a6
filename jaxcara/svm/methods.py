"""The methods that exploit the form of the ν-SVM's problem.

It is to minimise ½ wᵀQw, for Qᵢⱼ = yᵢ·yⱼ·K(xᵢ, xⱼ), with 0 ≤ w ≤ caps and a sum of one in each
class. Let g = Qw.

    SMO:      in one class, i ← the least gᵢ below its cap, j ← the most (gⱼ − gᵢ)²/qᵢⱼ with wⱼ > 0
              move (gⱼ − gᵢ)/qᵢⱼ from j to i, or as much as fits,  for qᵢⱼ = Kᵢᵢ + Kⱼⱼ − 2Kᵢⱼ
    gradient: w ← P(w − η·g),  with the rates of `spectral.py`
    block:    either of those, on the examples that most violate optimality
    mirror:   w ← w + (v − w)/k,  for the oracle's answer v to g
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Record
from jaxcara.core.checks import as_size
from jaxcara.core.memory import require_memory
from jaxcara.core.module import static
from jaxcara.core.numerics import matmul, select
from jaxcara.domains.reduced_hulls import ReducedHulls
from jaxcara.iteration.problem import Problem
from jaxcara.iteration.protocol import Method, State, Stepping, Traits
from jaxcara.primitives.exchange import exchange
from jaxcara.primitives.native import expects_kernels
from jaxcara.primitives.sort import argsort, ranks
from jaxcara.svm.gram import Stored
from jaxcara.svm.hull_distance import HullDistance
from jaxcara.svm.spectral import StepState, exchange_duplicates, sweep

_BLOCK_STEPS = 48  # The gradient steps on one working set, each of which is one product.


class _FromAVertex(Method):
    def capabilities(self) -> tuple[Record, ...]:
        return Traits(keeps_atoms=False), Stepping(chunk=1, patience=16)

    def specialise(self, problem: Problem) -> Method:
        if not isinstance(problem, HullDistance):
            raise TypeError(f"`method` is {type(self).__name__}, which is for `jc.svm.nu_svm`.")
        return self

    def init(self, problem: HullDistance, start: Array, memory: Any) -> State:
        return State(None, problem.probe(start))


class SMO(_FromAVertex):
    """Pairwise steps within a class, on the stored kernel matrix. This is libsvm's method.

    Args:
        sweep: The number of pairs in one step, after which the gap is measured.

    Reference:
        Fan, Chen and Lin, "Working Set Selection Using Second Order Information for Training
        Support Vector Machines", rule WSS 2.
    """

    sweep: int = static()

    def __init__(self, sweep: int = 128) -> None:
        self.sweep = as_size("sweep", sweep)

    def step(self, problem: HullDistance, state: State, running: Array) -> State:
        assert isinstance(problem.gram, Stored)
        probe = state.probe
        moved = _exchange(
            problem.gram.matrix, problem.domain, probe.point, probe.gradient, self.sweep, running
        )
        return state._replace(probe=select(running, problem.probe_gradient(*moved), probe))


class BarzilaiBorwein(_FromAVertex):
    """Projected gradient steps, each of which moves all the weights by one product with K.

    This is the default on an accelerator, if K is stored or the kernel is linear.

    Args:
        sweep: The number of products in one step, after which the gap is measured.

    Reference:
        Dai and Fletcher, "New Algorithms for Singly Linearly Constrained Quadratic Programs Subject
        to Lower and Upper Bounds".
    """

    sweep: int = static()

    def __init__(self, sweep: int = 24) -> None:
        self.sweep = as_size("sweep", sweep)

    def init(self, problem: HullDistance, start: Array, memory: Any) -> State:
        probe = problem.probe(start)
        return State(None, probe, memory=StepState.first(problem.domain, start, probe.gradient))

    def step(self, problem: HullDistance, state: State, running: Array) -> State:
        probe, hessian = state.probe, problem.hessian(state.probe.point)
        *moved, memory = sweep(
            hessian, problem.domain, probe.point, probe.gradient, state.memory, self.sweep
        )
        if isinstance(problem.gram, Stored):
            moved = list(exchange_duplicates(problem.gram.matrix, problem.domain, *moved))
        return State(None, select(running, problem.probe_gradient(*moved), probe), memory=memory)


class WorkingSet(_FromAVertex):
    """Runs `SMO` on the examples that most violate optimality, then updates the gradient.

    It needs only blocks of the kernel matrix, so it is the default when that is too large. On an
    accelerator it runs `BarzilaiBorwein` on them instead.

    Args:
        size: The number of examples in a working set. Half are kept from one step to the next.

    Reference:
        Wen, Shi, Li, He and Chen, "ThunderSVM: A Fast SVM Library on GPUs and CPUs".
    """

    size: int = static()

    def __init__(self, size: int = 1024) -> None:
        self.size = as_size("size", size, minimum=8)

    def init(self, problem: HullDistance, start: Array, memory: Any) -> State:
        return super().init(problem, start, memory)._replace(memory=jnp.zeros(start.shape, bool))

    def step(self, problem: HullDistance, state: State, running: Array) -> State:
        domain, (weights, _, gradient, *_) = problem.domain, state.probe
        size = min(self.size, len(weights))
        require_memory(2 * size**2 * weights.dtype.itemsize, "The working set", "Lower its `size`.")
        # Four queues, taken in turn: in each class, the best to gain weight and to lose it.
        place = ranks(gradient)
        order, queue = argsort(place), jnp.full(len(weights), jnp.inf)
        for side in (domain.positive, ~domain.positive):
            gains, loses = (side & (weights < domain.caps))[order], (side & (weights > 0))[order]
            for able, turn in [(gains, jnp.cumsum(gains)), (loses, jnp.cumsum(loses[::-1])[::-1])]:
                queue = jnp.minimum(queue, jnp.where(able, turn.astype(float), jnp.inf)[place])
        chosen = argsort(jnp.where(state.memory, 0, queue))[:size]

        local = ReducedHulls(domain.positive[chosen], domain.caps[chosen])
        block = problem.gram.block(chosen)
        new = _improve(block, local, weights[chosen], gradient[chosen], running)
        point = weights.at[chosen].set(new)
        gradient += problem.hessian_times(point - weights, point != weights)
        # Keep the free examples, which are the likeliest to move again.
        keep = local.free(new)
        keep &= jnp.cumsum(keep[::-1])[::-1] <= size // 2
        kept = jnp.zeros_like(state.memory).at[chosen].set(keep)
        probe = select(running, problem.probe_gradient(point, gradient), state.probe)
        return State(None, probe, memory=kept)


class KernelMirrorDescent(_FromAVertex):
    """Mirror descent in the norm of K̃ = K + (ε/2)I, which `jc.methods.MirrorDescent()` selects.

    The mirror map takes the sum z of the picks to K̃z/max(1, ‖z‖). The oracle ignores that scale,
    so a step is one product with K. Here ε is the tolerance times the current value.
    """

    def capabilities(self) -> tuple[Record, ...]:
        return Stepping(chunk=1, patience=None), *super().capabilities()

    def init(self, problem: HullDistance, start: Array, memory: Any) -> State:
        return super().init(problem, start, memory)._replace(memory=jnp.ones((), start.dtype))

    def step(self, problem: HullDistance, state: State, running: Array) -> State:
        probe, picks = state.probe, state.memory + 1
        ridge = problem.tolerance.relative * probe.value / 2
        vertex = problem.domain.best_atom(probe.gradient + ridge * probe.point)
        point = probe.point + (vertex - probe.point) / picks
        gradient = (
            probe.gradient + (problem.hessian_times(vertex, vertex != 0) - probe.gradient) / picks
        )
        probe = select(running, problem.probe_gradient(point, gradient), probe)
        return State(None, probe, memory=picks)


def _improve(
    matrix: Array, domain: ReducedHulls, weights: Array, gradient: Array, wanted: Array
) -> Array:
    """Better weights for a working set, by the method that suits the device."""
    if expects_kernels():
        return _exchange(matrix, domain, weights, gradient, len(weights), wanted)[0]
    hessian = lambda change: domain.signs * matmul(matrix, domain.signs * change)
    memory = StepState.first(domain, weights, gradient)
    weights, gradient, _ = sweep(hessian, domain, weights, gradient, memory, _BLOCK_STEPS)
    return exchange_duplicates(matrix, domain, weights, gradient)[0]


def _exchange(
    matrix: Array, domain: ReducedHulls, weights: Array, gradient: Array, pairs: int, wanted: Array
) -> tuple[Array, Array]:
    """The weights and gradient after some pairwise steps."""
    signs = domain.signs
    weights, outputs = exchange(
        matrix, signs, domain.caps, weights, signs * gradient, pairs, wanted
    )
    return weights, signs * outputs
