"""Tables 4 and 5 of Moondra, Mortagy and Gupta, with the settings of their public code."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from benchmarks.harness import header, row
from benchmarks.online import ROUNDS, coverage, losses
from jaxcara.methods import ActiveSet, AdaptiveAwayStep, AwayStep, Corrective
from jaxcara.methods.wolfe.decompose import nearest_in_hull

N, SEEDS = 50, 20
RATE = (N**3 - N) / 6 / N * np.sqrt(2 / ROUNDS)  # (D/G)·√(2/T)


def from_fixed_vertex(domain, last, target, vertex):
    """A start that has forgotten the last projection's atoms, but not its target and point."""
    fresh = ActiveSet.of(vertex, len(last.weights), target.dtype)
    return last.replace(atoms=fresh.atoms, weights=fresh.weights)


def from_old_hull(domain, last, target, vertex):
    """T3: the nearest point in the hull of the last projection's atoms. Its steps are free."""
    held = ActiveSet(last.atoms, last.weights)
    return last.replace(weights=nearest_in_hull(domain, held, target, jnp.array(True))[0])


VARIANTS = {
    "UAFW": (AwayStep(), from_fixed_vertex),
    "ASAFW": (AwayStep(), from_old_hull),
    "TSAFW": (AdaptiveAwayStep(), from_fixed_vertex),
    "A2FW": (AdaptiveAwayStep(), from_old_hull),
    "warm Wolfe": (Corrective(), lambda domain, last, target, vertex: last),
}


def mirror_descent(method, restart, tol, domain, costs, key):
    """The regret, and the projections' steps and failures."""
    project = functools.partial(jc.project, domain, method=method, tol=tol, max_steps=200_000)
    vertex = domain.best_atom(jax.random.normal(key, (N,)))

    def round_(last, cost):
        target = last.point - RATE * cost
        new = project(target, init=restart(domain, last, target, vertex))
        return new, (last.point, new.steps, ~new.success)

    points, steps, failures = jax.lax.scan(round_, project(domain.vertex(vertex)), costs)[1]
    return jc.online.regret(domain, points, costs), steps.sum(), failures.sum()


def frank_wolfe(domain, costs, key):
    """Online Frank-Wolfe, which on linear losses follows the perturbed leader."""
    radius = jnp.linalg.norm(costs, axis=1).max() * np.sqrt(costs.size)
    learner = jc.online.frank_wolfe(domain, radius, jax.random.fold_in(key, 1))

    def round_(carry, cost):
        x, state = carry
        updates, state = learner.update(cost, state, x)
        return (x + updates, state), x

    start = domain.oracle(jax.random.normal(key, (N,)))
    points = jax.lax.scan(round_, (start, learner.init(start)), costs)[1]
    return jc.online.regret(domain, points, costs), np.nan, 0


def table(build, tol):
    """Each figure is scaled so that UAFW's is 1000 on the same stream, and then averaged."""
    learners = [functools.partial(mirror_descent, *variant, tol) for variant in VARIANTS.values()]
    learners = [jax.jit(learner) for learner in (*learners, frank_wolfe)]
    header("losses", "figure", "UAFW's, unscaled", *VARIANTS, "OFW")
    for preferences in (1, 6):
        streams = [
            (build(seed), N * losses(seed, N, preferences), jax.random.key(seed))
            for seed in range(SEEDS)
        ]
        figures = np.array([[learner(*stream) for learner in learners] for stream in streams])
        assert not figures[..., 2].any(), figures[..., 2]
        scaled = 1000 * np.mean(figures[..., :2] / figures[:, :1, :2], axis=0)
        for i, label in enumerate(("regret", "steps")):
            cells = (figures[:, 0, i].mean(), *scaled[:, i])
            row(f"a = {preferences}", label, *("" if np.isnan(x) else f"{x:.4g}" for x in cells))


def table_4():
    """the permutahedron, n = 50, to a gap of 1e-3, in float64"""
    with jax.enable_x64():
        table(lambda seed: jc.domains.Permutahedron(np.arange(1.0, N + 1)), 1e-3)


def table_5():
    """coverage, n = 50, to a gap of 1e-4, in float64"""
    with jax.enable_x64():
        table(lambda seed: jc.domains.BasePolytope(coverage(seed)), 1e-4)


CASES = [table_4, table_5]
