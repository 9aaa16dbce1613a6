"""The experiments of Ravi, Collins and Singh, with their Algorithm 1. Figures go into out/."""

import functools
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial

import jaxcara as jc
from benchmarks.harness import compiled, duration, header, row, seconds
from benchmarks.nonsmooth import REDUCTIONS, scaled
from jaxcara.core.operators import as_matrix
from jaxcara.methods import ConditionalSubgradient, RandomizedSmoothing
from jaxcara.methods.conditional_subgradient.subproblem import Direction, Subproblem

STEPS = 50  # of the curves


class Watched(ConditionalSubgradient):
    """The method, which shows `watch` the problem, the point and ε before each step."""

    watch: Callable = jc.static()

    def __init__(self, watch, **options):
        super().__init__(**options)
        self.watch = watch

    def step(self, problem, state, running):
        _, radius = self._schedule(state.memory)
        self.watch(problem, state.probe.point, radius)
        return super().step(problem, state, running)


def count_near_pieces(counts, problem, point, radius):
    """Appends |V(Ax, ε)|."""
    pieces = problem.objective.outer_pieces(problem.image(point))
    jax.debug.callback(
        lambda n: counts.append(int(n)), jnp.sum(pieces >= pieces.max() - 2 * radius)
    )


def new_figure(*size):
    from matplotlib.figure import Figure

    Path("out").mkdir(exist_ok=True)
    return Figure(figsize=size, layout="constrained")


def l1_svm():
    """to a relative gap of 1e-3 with the line search, in float32"""
    header("data", "steps", "time", "compile", "value", "coreset", "examples", "features used")
    for name, reduction in REDUCTIONS.items():
        X, y = scaled(name)
        fit = functools.partial(
            jc.svm.l1_svm, y=y, reduction=reduction, method=ConditionalSubgradient()
        )
        solve, compile_time = compiled(fit, as_matrix("X", X))
        elapsed, model = seconds(solve)
        solution = model.check().solution
        times = duration(elapsed), duration(compile_time)
        sizes = len(solution.coreset), len(y), int(np.count_nonzero(model.weights))
        row(name, int(solution.steps), *times, f"{solution.value:.6f}", *sizes)


def curves():
    """their Figures 1 and 2, as l1_svm.png, with the last relative gap and the most |V|"""
    figure, labels = new_figure(13, 7.5), ("line search", "2/(k + 2)", "randomised smoothing")
    header("data", *labels)
    for name, axes in zip(REDUCTIONS, figure.subplots(3, 4, sharex=True).T, strict=True):
        (X, y), cells, counts = scaled(name), [], []
        watch = functools.partial(count_near_pieces, counts)
        methods = [Watched(watch), Watched(watch, line_search=False)]
        methods.append(RandomizedSmoothing(jax.random.key(0), max_samples=32))
        for label, method in zip(labels, methods, strict=True):
            counts.clear()
            options = {"method": method, "max_steps": STEPS, "history": True}
            solution = jc.svm.l1_svm(X, y, reduction=REDUCTIONS[name], **options).solution
            value, gap, support = (np.asarray(x)[: solution.steps] for x in solution.history)
            jax.effects_barrier()
            for ax, curve in zip(axes, (gap / value, support, counts), strict=True):
                ax.plot(curve, label=label)
            cells.append(f"{gap[-1] / value[-1]:.2g}" + (f" ({max(counts)})" if counts else ""))
        axes[0].set(title=name, yscale="log")
        axes[2].set(xlabel="step", yscale="log")
        row(name, *cells)
    for ax, label in zip(figure.axes[::4], ("relative gap", "coreset", "|V(Ax, ε)|"), strict=True):
        ax.set(ylabel=label)
    figure.legend(figure.axes[0].lines, labels, loc="outside upper center", ncols=3)
    figure.savefig("out/l1_svm.png", dpi=70)


def median():
    """their Figure 3, top: Gaussian points in R^5 to a gap of 1e-6, in float64"""
    header("points", "steps", "coreset", "time", "time a step")
    options = {"method": ConditionalSubgradient(), "tol": 1e-6, "rtol": 0}
    with jax.enable_x64():
        for n in (10**2, 10**3, 10**4, 10**5, 10**6):
            points = jnp.asarray(np.random.default_rng(0).standard_normal((n, 5)))
            solve, _ = compiled(functools.partial(jc.problems.geometric_median, **options), points)
            elapsed, solution = seconds(solve)
            steps, size = int(solution.check().steps), len(solution.coreset)
            row(f"{n:,}", steps, size, duration(elapsed), duration(elapsed / steps))


class Local(jc.objectives.Objective):
    """A subproblem of `L1`, as an objective in s."""

    subproblem: Subproblem

    def image(self, s):
        return self.subproblem.saddle.objective.image(s) - self.subproblem.image

    def outer(self, z):
        return jnp.vdot(z, self.project_dual(jnp.sign(z), z, 0))

    def project_dual(self, y, z, radius):
        saddle, _, image, _, epsilon, _ = self.subproblem
        return saddle.objective.project_dual(y, image, epsilon)


class ByPrimalDual:
    """Solves subproblems by projections, where the paper calls CPLEX.

    A multiway cut's needs far more vertices than the method's own solvers hold.
    """

    def start(self, subproblem, atom, dual):
        return None

    def solve(self, subproblem, warm, wanted):
        view = subproblem.saddle.domain
        found = jc.minimize_nonsmooth(Local(subproblem), view.domain, tol=subproblem.radius / 10)
        goal = view.coordinates.enter(found.point)
        return Direction(None, goal, found.dual, lower=found.value - found.gap, warm=None)


class WatchedCut(Watched):
    def _solver(self, subproblem):
        return ByPrimalDual()


def count_labels(counts, free, problem, point, radius):
    """Appends the number of labels that have at least 1% of some free node."""
    used = jnp.any(free[:, None] & (problem.frame.leave(point) >= 0.01), axis=0)
    jax.debug.callback(lambda n: counts.append(int(n)), jnp.sum(used))


def labels():
    """their Figure 3, bottom: the labels in use after each step of a multiway cut, with ε = √α"""
    rng, nodes, steps = np.random.default_rng(0), 150, 9
    places = rng.random((nodes, 2))
    nearest = scipy.spatial.KDTree(places).query(places, 5)[1][:, 1:]
    edges = np.unique(np.sort(np.c_[np.repeat(np.arange(nodes), 4), nearest.ravel()]), axis=0)
    weights, free = rng.random(len(edges)), rng.random(nodes) < 0.6
    header("labels", "of seeds", *(f"step {k + 1}" for k in range(steps)), "relative gap")
    for count in (554, 669, 732):
        seeds, counts = np.where(free, -1, rng.integers(count, size=nodes)), []
        watch = functools.partial(count_labels, counts, free)
        method = WatchedCut(watch, line_search=False, neighbourhood=1)
        options = {"num_labels": count, "method": method, "max_steps": steps + 2, "max_atoms": 0}
        solution = jc.problems.multiway_cut(edges, weights, seeds, tol=0, **options).solution
        gap = float(solution.gap / solution.value)
        jax.effects_barrier()
        row(count, len(np.unique(seeds[~free])), *counts[1:], gap)


CASES = [l1_svm, curves, median, labels]
