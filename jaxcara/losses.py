"""Losses for learning to predict a vertex: a class, a matching, a path or a ranking.

Scores are to be maximised, and costs minimised. Each function takes one example, and `jax.vmap`
makes a batch. A score of −inf is a mask, on a domain that takes masks. Invalid input gives NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxcara.capabilities import Faces, Scaling, Structure
from jaxcara.core.accuracy import rounding
from jaxcara.core.checks import as_array, as_key, as_scalar, as_shaped, as_size, coarseness_of
from jaxcara.core.implicit import directional, with_derivative
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.module import Module, static
from jaxcara.core.nonfinite import finite
from jaxcara.core.numerics import detach, matmul, power_of_two
from jaxcara.core.products import has_derivative
from jaxcara.core.solution import Solution
from jaxcara.divergences import Divergence, as_divergence
from jaxcara.domains.base import Domain
from jaxcara.domains.oracle import with_point
from jaxcara.primitives.reductions import all_finite, dot
from jaxcara.solvers.project import project

__all__ = ["fenchel_young", "perturbed_fenchel_young", "perturbed_oracle", "spo_plus"]

_TARGET_ERROR = 1e-3  # A target may miss the domain by this share, as Sinkhorn's iterates do.


@on_any_mesh
def fenchel_young(
    domain: Any,
    scores: ArrayLike,
    target: ArrayLike,
    *,
    divergence: Divergence | None = None,
    strength: ArrayLike = 1.0,
) -> Array:
    """By how much the prediction x beats the target in ⟨scores, x⟩ − strength·Σφ(x).

    The prediction is the projection of the point whose mirror image is `scores / strength`. On a
    simplex this is the sparsemax loss, or with `KL` the cross-entropy less the target's entropy. On
    other polytopes it is SparseMAP's. It is never negative, and is zero exactly when the prediction
    is the target.

    Args:
        domain: Any domain.
        scores: A score for each coordinate.
        target: A point of the domain. If it uses a masked coordinate, the loss is infinite. If it
            beats the prediction, which proves that it is outside, the loss is NaN.
        divergence: That of φ, `Euclidean()` by default.
        strength: A positive number. The lower it is, the nearer predictions are to vertices.

    Derivatives:
        The gradient in the scores is the prediction minus the target, which takes no linear solve.
        Derivatives also reach the target, the strength and the domain's arrays.

    Example:
        >>> scores, label = jnp.array([2.0, 1.5, -1.0]), jnp.array([0.0, 1.0, 0.0])
        >>> jax.value_and_grad(jc.losses.fenchel_young, 1)(jc.domains.Simplex(3), scores, label)
        (Array(0.5625, dtype=float32), Array([ 0.75, -0.75,  0.  ], dtype=float32))

    Reference:
        Blondel, Martins and Niculae, "Learning with Fenchel-Young Losses".
    """
    error = _TARGET_ERROR + coarseness_of(target)
    domain, scores, target = _read(domain, "scores", scores, "target", target)
    strength = as_scalar("strength", strength, strict=True).astype(scores.dtype)
    example = _Example(scores, target, strength, as_divergence(divergence, scores), error)
    return _compiled_fenchel_young(domain, example)


@on_any_mesh
def perturbed_oracle(
    domain: Any, scores: ArrayLike, key: Array, *, samples: int = 32, scale: ArrayLike = 1.0
) -> Array:
    """The mean of the best vertices for scores + scale·noise, with Gaussian noise.

    Its expectation is a smooth function of the scores, and it needs only the domain's oracle.

    Args:
        domain: Any domain.
        scores: A score for each coordinate.
        key: A JAX random key.
        samples: The number of calls of the oracle.
        scale: A positive number.

    Derivatives:
        Those in the scores and the scale are unbiased estimates, from the same samples. Those in
        the domain's arrays hold each sample's choice of vertex fixed.

    Example:
        >>> simplex, scores = jc.domains.Simplex(3), jnp.array([9.0, 0.0, 9.0])
        >>> jc.losses.perturbed_oracle(simplex, scores, jax.random.key(0), samples=4000).round(1)
        Array([0.5, 0. , 0.5], dtype=float32)

    Reference:
        Berthet, Blondel, Teboul, Cuturi, Vert and Bach, "Learning with Differentiable Perturbed
        Optimizers".
    """
    domain, scores = with_point(domain, "scores", scores)
    return _perturbed_oracle(domain, scores, *_noise(scores, key, samples, scale))


@on_any_mesh
def perturbed_fenchel_young(
    domain: Any,
    scores: ArrayLike,
    target: ArrayLike,
    key: Array,
    *,
    samples: int = 32,
    scale: ArrayLike = 1.0,
) -> Array:
    """By how much the best vertex beats the target, on average over noisy scores.

    It is never negative, and its gradient in the scores is `perturbed_oracle` minus the target.
    The arguments are those of that function and of `fenchel_young`.

    Reference:
        Berthet, Blondel, Teboul, Cuturi, Vert and Bach, "Learning with Differentiable Perturbed
        Optimizers".
    """
    error = _TARGET_ERROR + coarseness_of(target)
    domain, scores, target = _read(domain, "scores", scores, "target", target)
    noise = _noise(scores, key, samples, scale)
    return _perturbed_fenchel_young(domain, scores, target, *noise, error)


@on_any_mesh
def spo_plus(domain: Any, predicted_costs: ArrayLike, true_costs: ArrayLike) -> Array:
    """A convex bound on the regret of acting on the predicted costs ĉ, when the true ones are c.

    If v(c) is the cheapest vertex, it is ⟨2ĉ − c, v(c) − v(2ĉ − c)⟩. Its gradient in ĉ is twice
    the difference of those vertices. A cost of +inf is a mask.

    On `ShortestPaths`, ĉ and c are clipped at zero, as its oracle does, but 2ĉ − c may be negative.
    The loss is exact unless that makes a cycle of negative cost. Then v(2ĉ − c) also has the
    negative edges that lie off its path, and the loss is a looser bound.

    Example:
        >>> jc.losses.spo_plus(jc.domains.Simplex(2), jnp.array([2.0, 1.0]), jnp.array([1.0, 4.0]))
        Array(5., dtype=float32)

    Reference:
        Elmachtoub and Grigas, "Smart 'Predict, then Optimize'".
    """
    return _spo_plus(*_read(domain, "predicted_costs", predicted_costs, "true_costs", true_costs))


def _read(
    domain: Any, name: str, first: Any, other: str, second: Any
) -> tuple[Domain, Array, Array]:
    domain, first = with_point(domain, name, first, as_array(other, second))
    return domain, first, as_shaped(other, second, first.shape).astype(first.dtype)


class _Example(Module):
    scores: Array
    target: Array
    strength: Array
    divergence: Divergence
    target_error: float = static()

    def solution(self, domain: Domain) -> Solution:
        masked = self.scores == -jnp.inf
        theta = jnp.where(masked, 0, self.scores - self.shift(domain)) / self.strength
        theta = jnp.where(masked, -jnp.inf, jnp.where(self.strength > 0, theta, jnp.nan))
        return project(domain, theta, divergence=self.divergence, mirrored=True)

    def shift(self, domain: Domain) -> Array:
        """A score to subtract from all, if that changes nothing but their rounding."""
        top = detach(jnp.max(self.scores, initial=-jnp.inf))
        # Division by a power of two is exact, so then there is no rounding to reduce.
        division_is_inexact = detach(self.strength != power_of_two(self.strength))
        return jnp.where(
            Scaling.of(domain).fixed_sum & jnp.isfinite(top) & division_is_inexact, top, 0
        )

    def loss(self, domain: Domain, point: Array) -> Array:
        """The loss for a known prediction. Where it equals the target, a term is exactly zero."""
        scores, target, point = finite((self.scores, self.target, point))
        residual, phi, shift = point - target, self.divergence, jnp.zeros((), point.dtype)
        sum_difference = jnp.sum(residual)
        if Scaling.of(domain).fixed_sum and residual.size:
            # Any constant may be subtracted, so make the score with the largest weight zero.
            is_balanced = jnp.abs(sum_difference) <= rounding(residual) * jnp.sum(jnp.abs(target))
            shift = detach(jnp.where(is_balanced, scores.ravel()[jnp.argmax(residual)], 0))
        inside = lambda x: x + detach(phi.interior(x) - x)
        differences = phi.potential(inside(point)) - phi.potential(inside(target))
        differences = residual * (point + target) / 2 if phi.is_euclidean else differences
        terms = (scores - shift) * residual - finite(self.strength) * differences
        # The last term is zero, but restores the derivative that the shift removed.
        return jnp.sum(terms) + shift * (sum_difference - detach(sum_difference))

    def value(self, domain: Domain, point: Array) -> Array:
        """The loss, or NaN if the target beats the prediction and so lies outside the domain."""
        loss, phi = self.loss(domain, point), self.divergence
        scores, target, x = finite((self.scores, self.target, point))
        gradient_sizes = abs(scores) + self.strength * abs(phi.mirror(phi.interior(target)))
        is_outside = loss < -self.target_error * dot(gradient_sizes, abs(target) + abs(x))
        loss = jnp.where(is_outside, jnp.nan, _at_least_zero(loss))
        loss = jnp.where(jnp.any((self.scores == -jnp.inf) & (self.target != 0)), jnp.inf, loss)
        return jnp.where(all_finite((point, self.target, self.strength)), loss, jnp.nan)


@jax.custom_jvp
def _fenchel_young(domain: Domain, example: _Example) -> Array:
    return example.value(domain, example.solution(domain).point)


def _fenchel_young_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The prediction is a maximiser, so its change counts only if the domain's arrays cause it."""
    domain, example = primals
    point = example.solution(domain).point
    change = directional(lambda example: example.loss(domain, point), example, tangents[1])
    if any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[0])):
        least = lambda domain: example.solution(domain).value
        total = lambda domain: jnp.sum(domain.vertex(domain.best_atom(point))).astype(point.dtype)
        change -= finite(example.strength) * directional(least, domain, tangents[0])
        if Scaling.of(domain).fixed_sum:
            change += example.shift(domain) * directional(total, domain, tangents[0])
    value = example.value(domain, point)
    return value, jnp.where(jnp.isnan(value), 0, change)


_fenchel_young.defjvp(_fenchel_young_jvp, symbolic_zeros=True)
_compiled_fenchel_young = jax.jit(_fenchel_young)


def _noise(scores: Array, key: Any, samples: Any, scale: Any) -> tuple[Array, Array]:
    shape = (as_size("samples", samples), *scores.shape)
    scale = as_scalar("scale", scale, strict=True).astype(scores.dtype)
    return jax.random.normal(as_key("key", key), shape, scores.dtype), scale


def _cheapest(domain: Domain, costs: Array, *, moves: bool = False) -> tuple[Array, Array]:
    """The cheapest vertex, and whether it is valid and respects the masks.

    It has a derivative in the costs only if it `moves`.
    """
    masked, structure = costs == jnp.inf, Structure.of(domain)
    # A NaN in the vertex would reach the gradient of a domain that the batch shares.
    is_usable = jnp.isfinite(costs) | masked & structure.takes_masks
    direction = domain.admissible(jnp.where(is_usable, costs if moves else detach(costs), 0))
    vertex = domain.vertex(domain.best_atom(direction)).astype(costs.dtype)
    valid = domain.is_valid() & ~domain.is_empty()
    valid &= all_finite((vertex, jnp.where(masked, 0, costs)))
    if structure.takes_masks:
        valid &= ~jnp.any(masked) | structure.can_avoid(masked, detach(costs))
        return finite(vertex), valid
    return finite(vertex), valid & ~jnp.any(masked)


def _regret(domain: Domain, costs: Array, chosen: Array, error: Any = _TARGET_ERROR) -> Array:
    """How much more a point, which has this relative `error`, costs than the cheapest vertex."""
    vertex, valid = _cheapest(domain, costs)
    plain, uses_mask = _as_admissible(domain, costs), jnp.any((costs == jnp.inf) & (chosen != 0))
    regret = dot(plain, finite(chosen) - vertex)
    # No point of the domain is cheaper than that vertex.
    is_outside = regret < -error * dot(abs(plain), abs(finite(chosen)) + abs(vertex))
    regret = _at_least_zero(regret) + jnp.where(uses_mask, jnp.inf, 0)
    return jnp.where(valid & all_finite(chosen) & (uses_mask | ~is_outside), regret, jnp.nan)


def _as_admissible(domain: Domain, costs: Array) -> Array:
    """The finite costs as the oracle clips them, with a straight-through derivative."""
    plain = finite(costs)
    return plain + detach(domain.admissible(plain) - plain)


def _at_least_zero(loss: Array) -> Array:
    """A loss that rounding has taken below zero, put back with its derivative unchanged."""
    return loss + detach(jnp.maximum(loss, 0) - loss)


@jax.jit
def _perturbed_oracle(domain: Domain, scores: Array, noise: Array, scale: Array) -> Array:
    cheapest = lambda noise: _cheapest(domain, -(scores + scale * noise))
    vertices, valid = jax.vmap(cheapest)(noise)

    # Hold the noisy scores fixed. Each sample's likelihood ratio is one, but has a derivative.
    is_positive, count = scale > 0, len(noise)
    scores, scale = finite(scores), jnp.where(is_positive, scale, 1)
    shifts = ((detach(scores) - scores)[None] + (detach(scale) - scale) * noise) / scale
    logs = -jnp.sum((shifts * (noise + shifts / 2)).reshape(count, -1), axis=1)
    logs -= scores.size * jnp.log(scale)
    ratios = jnp.exp(logs - detach(logs))

    # Comparing each vertex with the mean of the others lowers the variance, and adds no bias.
    mean = jnp.mean(vertices, axis=0)
    spreads = (vertices - mean[None]) / (count - 1) if count > 1 else vertices
    mean += matmul(ratios - 1, spreads.reshape(count, -1)).reshape(scores.shape)
    return jnp.where(jnp.all(valid) & is_positive, mean, jnp.nan)


@jax.jit
def _perturbed_fenchel_young(
    domain: Domain, scores: Array, target: Array, noise: Array, scale: Array, error: float
) -> Array:
    regret = lambda noise: _regret(domain, -(scores + scale * noise), target, error)
    mean = jnp.mean(jax.vmap(regret)(noise))
    return jnp.where((scale > 0) & ~jnp.isnan(mean), mean, jnp.nan)


def _moving_vertex(domain: Domain, costs: Array) -> Array:
    """The cheapest point. On a curved domain it moves with the costs, through the oracle."""
    fixed, held = detach((domain, costs))
    cheapest = lambda costs: fixed.vertex(fixed.best_atom(costs)).astype(costs.dtype)
    moves = not Faces.of(domain).flat and has_derivative(cheapest, held, in_reverse=True)
    return _cheapest(finite(domain), costs, moves=moves)[0]


@jax.jit
def _spo_plus(domain: Domain, predicted: Array, true: Array) -> Array:
    best, valid = _cheapest(domain, true)
    best = with_derivative(best, _moving_vertex, domain, true)
    is_masked = (true == jnp.inf) & ~jnp.isnan(predicted)
    relaxed_oracle = Structure.of(domain).relaxed_oracle
    if relaxed_oracle is None:
        costs = jnp.where(is_masked, jnp.inf, 2 * predicted - true)
        return jnp.where(valid, _regret(domain, costs, best), jnp.nan)
    # The regret is that of the costs which the oracle acts on. Their difference can be any costs.
    costs = 2 * _as_admissible(domain, predicted) - _as_admissible(domain, true)
    is_excluded = is_masked | (predicted == jnp.inf)
    relaxed_vertex = relaxed_oracle(jnp.where(is_excluded, jnp.inf, detach(costs))).astype(
        costs.dtype
    )
    loss = _at_least_zero(dot(costs, best - relaxed_vertex))
    loss += jnp.where(jnp.any(is_excluded & (best != 0)), jnp.inf, 0)
    return jnp.where(valid & jnp.all(predicted > -jnp.inf), loss, jnp.nan)
