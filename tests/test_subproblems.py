"""The exact subproblems of `ConditionalSubgradient`, and their matrix games, against HiGHS."""

import cvxpy as cp
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcara as jc
from jaxcara.domains import Simplex
from jaxcara.methods import ConditionalSubgradient
from jaxcara.objectives import LInf, MaxAffine
from jaxcara.primitives.games import Game
from tests.support import seeded, seeds, solve_cvxpy, statuses

YES = np.True_
COLUMNS, PIECES = 12, 9


def game_value(payoffs):
    count, pieces = payoffs.shape
    bounds = [(0, None)] * count + [(None, None)]
    rows, total = np.c_[payoffs.T, -np.ones(pieces)], np.r_[np.ones(count), 0][None]
    return scipy.optimize.linprog(1 - total[0], rows, np.zeros(pieces), total, [1], bounds).fun


def draw_payoffs(rng, kind):
    if kind == "ties":
        return rng.integers(-1, 2, (COLUMNS, PIECES)).astype(float)
    if kind == "low rank":
        return rng.normal(size=(COLUMNS, 2)) @ rng.normal(size=(2, PIECES))
    return rng.normal(size=(COLUMNS, PIECES))


@jax.jit
def begin(payoffs, allowed):
    return Game.of(payoffs, allowed).solved(YES)


@jax.jit
def go_on(game, column):
    return game.with_column(jnp.argmin(game.is_basic), column, YES).solved(YES)


@pytest.mark.parametrize("kind", ["generic", "ties", "low rank"])
@seeded
@hypothesis.given(seeds)
def test_a_game_stays_solved_as_its_columns_change(kind, seed):
    rng = np.random.default_rng(seed)
    allowed = np.r_[True, rng.random(PIECES - 1) < 0.8]
    game = begin(draw_payoffs(rng, kind), allowed)
    for column in draw_payoffs(rng, kind)[:3]:
        payoffs = np.asarray(game.payoffs, float)
        weights, mixture, conceded = map(np.asarray, jax.jit(Game.strategies)(game))
        bounds = [np.max((weights @ payoffs)[allowed]), np.min(payoffs @ mixture), conceded]
        np.testing.assert_allclose(bounds, game_value(payoffs[:, allowed]), atol=2e-5)
        assert not mixture[~allowed].any()
        game = go_on(game, column)


def test_with_all_pieces_near_one_step_solves_the_subproblem_exactly():
    rng = np.random.default_rng(0)
    A, b = np.c_[1 + rng.random(8), rng.normal(size=(8, 59))], rng.normal(size=8)

    class FromTheFirstVertex(ConditionalSubgradient):
        def init(self, problem, start, memory):
            return super().init(problem, start.replace(atoms=0 * start.atoms), memory)

    # The start counts as a step. The next has length one, so it lands on the subproblem's answer.
    method = FromTheFirstVertex(line_search=False, neighbourhood=10)
    found = jc.minimize_nonsmooth(MaxAffine(A, b), Simplex(60), method=method, tol=0, max_steps=2)
    s = cp.Variable(60, nonneg=True)
    best = solve_cvxpy(cp.max(A @ s - A[:, 0]), [cp.sum(s) == 1])
    assert best < -1
    assert np.max(A @ found.point - A[:, 0]) == pytest.approx(best, abs=1e-5)
    assert len(found.coreset) <= len(A)


def test_scale_and_bad_members_leave_the_others_alone():
    rng = np.random.default_rng(1)
    A, b, x = rng.normal(size=(8, 30)), 3 * rng.normal(size=8), cp.Variable(30, nonneg=True)
    options = {"method": ConditionalSubgradient(), "rtol": 1e-4}
    solve = lambda scale: jc.minimize_nonsmooth(LInf(scale * A, scale * b), Simplex(30), **options)
    solutions = jax.vmap(solve)(scales := np.array([1, 1e-10, 1e10, np.nan, 0]))
    assert statuses(solutions) == ["SUCCESS"] * 3 + ["INVALID_INPUT", "SUCCESS"]
    best = solve_cvxpy(cp.norm_inf(A @ x + b), [cp.sum(x) == 1])
    np.testing.assert_allclose(solutions.value[:3] / scales[:3], best, rtol=1e-4)


def test_a_subclass_with_another_outer_function_inherits_no_pieces():
    class PositivePart(MaxAffine):
        def outer(self, z):
            return jnp.maximum(jnp.max(z), 0)

    class Shifted(MaxAffine):
        def image(self, x):
            return super().image(x) + 1

    z = jnp.array([-2.0, -1.0])
    assert PositivePart(np.eye(2)).outer_pieces(z) is None
    np.testing.assert_array_equal((2 * Shifted(np.eye(2))).outer_pieces(z), z)
