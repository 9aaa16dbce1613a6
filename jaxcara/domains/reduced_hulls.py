"""The weights of a point in each of two reduced convex hulls, which both SVMs optimise over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Faces, Projection, Record
from jaxcara.core.accuracy import noise, rounding
from jaxcara.core.batching import repeat
from jaxcara.core.numerics import detach, divide, epsilon, select
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.primitives.sort import argsort, unsort


class ReducedHulls(Domain):
    """The vectors between zero and `caps` that sum to one over each of two classes.

    Attributes:
        positive: The class of each entry.
        caps: The most weight that each may take. Zero leaves an example out.
    """

    positive: Array
    caps: Array

    has_trusted_oracle = True

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.caps.shape[-1:]

    @property
    def signs(self) -> Array:
        return jnp.where(self.positive, 1, -1).astype(self.caps.dtype)

    def class_sums(self, x: Array) -> Array:
        """The sums over the negative and the positive class."""
        return jnp.stack([jnp.sum(x, where=~self.positive), jnp.sum(x, where=self.positive)])

    def spread(self, pair: Array) -> Array:
        """For each entry, its class's member of a pair."""
        return jnp.where(self.positive, pair[1], pair[0])

    def is_valid(self) -> Array:
        usable = jnp.all(jnp.isfinite(self.caps) & (self.caps >= 0))
        return usable & jnp.all(self.class_sums(self.caps) > 0)

    def is_empty(self) -> Array:
        return jnp.any(self.class_sums(self.caps) < 1 - 16 * epsilon(self.caps))

    def oracle(self, direction: Array) -> Array:
        remaining = 1 - self._filled_before(direction)
        return jnp.where(remaining > noise(remaining), jnp.minimum(remaining, self.caps), 0)

    def capabilities(self) -> tuple[Record, ...]:
        projection = Projection(self._exact_projection, centre=self._proportional)
        return projection, Faces(self.onto_face, flat=True)

    def _proportional(self, like: Array) -> Array:
        return self.caps / self.spread(self.class_sums(self.caps))

    def _exact_projection(self, theta: Array, divergence: Divergence) -> Array:
        shift = self.spread(detach(self)._find_shifts(detach(theta)))
        # Project onto the face on which the shifted entries are within their bounds.
        y, pattern = theta - shift, detach(theta) - shift
        free = (pattern > 0) & (pattern < self.caps)
        x = jnp.where(free, y, jnp.where(pattern > 0, self.caps, 0))
        x -= self._excess(x, free)
        return detach(jnp.clip(x, 0, self.caps)) + (x - detach(x))

    def onto_face(self, y: Array, point: Array, gradient: Array) -> Array:
        free = detach(self).free(point)
        x = jnp.where(free, y, jnp.where(point > self.caps / 2, self.caps, 0))
        return x - self._excess(x, free)

    def free(self, point: Array) -> Array:
        """The entries that are strictly between their bounds."""
        margin = noise(point) * jnp.minimum(self.caps, 1)
        return (point > margin) & (point < self.caps - margin)

    def thresholds(self, point: Array, costs: Array) -> Array:
        """For each class, the cost at which the oracle runs out of weight.

        At an optimum, with the gradient for costs, that is the multiplier of the class's sum and
        the cost of all its free entries. If there are none, it is the middle of the possible range.
        """
        fixed, plain = detach((self, costs))
        before, slack = fixed._filled_before(plain), rounding(costs)
        last = lambda mass: (before < mass) & (before + fixed.caps >= mass)
        edge = (last(1 - slack) | last(1 + slack)) & (fixed.caps > 0)
        mean = lambda mask: divide(
            self.class_sums(jnp.where(mask, costs, 0)), self.class_sums(mask.astype(costs.dtype))
        )
        # Rounding decides which free entry is last, so differentiate the mean of them all.
        free = fixed.free(detach(point))
        moving = jnp.where(self.class_sums(free) > 0, mean(free), mean(edge))
        return detach(mean(edge) - moving) + moving

    def _filled_before(self, costs: Array) -> Array:
        order = argsort(costs)
        caps, positive = self.caps[order], self.positive[order]
        totals = [jnp.cumsum(jnp.where(positive == side, caps, 0)) for side in (False, True)]
        return unsort(order, jnp.where(positive, totals[1], totals[0]) - caps)

    def _excess(self, x: Array, free: Array) -> Array:
        """What the free entries must give up for each class to sum to one."""
        shares = divide(self.class_sums(x) - 1, self.class_sums(free.astype(x.dtype)))
        return jnp.where(free, self.spread(shares), 0)

    def _find_shifts(self, y: Array) -> Array:
        """The t for each class with Σ clip(y − t, 0, caps) = 1, by Newton's method in a bracket."""
        members = jnp.stack([~self.positive, self.positive]) & (self.caps > 0)[None]
        low = jnp.min(jnp.where(members, (y - self.caps)[None], jnp.inf), axis=1)
        high = jnp.max(jnp.where(members, y[None], -jnp.inf), axis=1)

        def refine(search: _Search, running: Array) -> _Search:
            t, x = search.shift, y - self.spread(search.shift)
            excess = self.class_sums(jnp.clip(x, 0, self.caps)) - 1
            slope = self.class_sums(((x > 0) & (x < self.caps)).astype(y.dtype))
            low, high = jnp.where(excess > 0, t, search.low), jnp.where(excess > 0, search.high, t)
            newton = t + divide(excess, slope, jnp.inf)
            new = jnp.where((newton > low) & (newton < high), newton, low / 2 + high / 2)
            stuck = (newton == t) | (new <= low) | (new >= high)
            done = search.done | stuck | ~(jnp.abs(excess) > noise(y))
            return select(running, _Search(jnp.where(done, t, new), low, high, done), search)

        start = _Search(low / 2 + high / 2, low, high, jnp.zeros(2, bool))
        return repeat(lambda search: ~jnp.all(search.done), refine, start, 200).shift


class _Search(NamedTuple):
    shift: Array
    low: Array
    high: Array
    done: Array
