"""Lets the rank grow, though the shapes in a compiled program are fixed.

A level is a limit on the rank, with factors that are a little wider. Each is a stage of its own,
and runs only if the one before it found its rank too low.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.core.batching import any_in_batch, run_stage
from jaxcara.core.loop import no_past
from jaxcara.core.numerics import select
from jaxcara.core.status import Status, first_status
from jaxcara.methods.low_rank.factors import Factors
from jaxcara.methods.low_rank.method import NEEDS_RANK, Descent, LowRankProblem, Scales, descend
from jaxcara.pipeline.driver import Options, stage

FIRST_RANK, GROWTH = 28, 3  # With its spare columns, the first level is 32 wide.
_RANK_PER_SPARE, _MIN_SPARE = 7, 4


class Level(NamedTuple):
    """A limit on the rank, and the width of the factors."""

    rank: int
    width: int


def levels_for(shape: tuple[int, ...], max_rank: int) -> tuple[Level, ...]:
    """The levels for matrices of a shape, of which the last has a given rank."""
    ranks, rank = [], FIRST_RANK
    while 3 * rank <= 2 * max_rank:  # A level that is close to the last would save little.
        ranks.append(rank)
        rank *= GROWTH
    width = lambda rank: min(rank + max(rank // _RANK_PER_SPARE, _MIN_SPARE), *shape)
    return tuple(Level(rank, width(rank)) for rank in (*ranks, max_rank))


def zero_factors(shape: tuple[int, ...], width: int, like: Array) -> Factors:
    """Factors that are all padding."""
    zeros = functools.partial(jnp.zeros, dtype=like.dtype)
    return Factors(zeros((shape[0], width)), zeros(width), zeros((shape[1], width)))


def before_levels(x: Factors, scales: Scales | None, is_valid: Array, options: Options) -> Descent:
    """The start of a solve, from factors as wide as its last level."""
    zero = jnp.zeros((), x.values.dtype)
    stop = first_status((is_valid, NEEDS_RANK), otherwise=Status.INVALID_INPUT)
    past, unknown = no_past(options.history, options.max_steps, zero), zero + jnp.inf
    return Descent(x, unknown, unknown, unknown, scales or Scales(zero, zero), stop, *past)


def run_levels(
    problem: LowRankProblem,
    now: Descent,
    levels: tuple[Level, ...],
    options: Options,
    has_no_fallback: bool,
) -> Descent:
    """Runs the levels that some batch member needs. The last may leave the rest to a fallback."""
    for level in levels:
        settings = {
            "level": level,
            "is_last": has_no_fallback and level == levels[-1],
            "options": options,
        }
        run = functools.partial(_run_level, problem, now, **settings)
        now = run_stage(_is_needed(now.x.values, now.stop, rank=level.rank), run, now)
    return now


def _wants(values: Array, stop: Array, rank: int) -> Array:
    return (stop == NEEDS_RANK) & (jnp.sum(values > 0) <= rank)


@stage
def _is_needed(values: Array, stop: Array, *, rank: int) -> Array:
    return any_in_batch(_wants(values, stop, rank))


@stage
def _run_level(
    problem: LowRankProblem, now: Descent, *, level: Level, is_last: bool, options: Options
) -> Descent:
    wanted = _wants(now.x.values, now.stop, level.rank)
    found = descend(
        problem,
        now._replace(x=now.x.with_width(level.width).with_full_basis()),
        max_rank=level.rank,
        is_last=is_last,
        wanted=wanted,
        max_steps=options.max_steps,
        progress=options.progress,
    )
    return select(wanted, found._replace(x=found.x.with_width(len(now.x.values))), now)
