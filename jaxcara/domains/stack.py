"""Products and Minkowski sums of many like domains. Their programs do not grow with that number."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Blocks, Faces, Projection, Record, Scaling, Structure
from jaxcara.core.checks import as_shaped, as_size, require_type
from jaxcara.core.module import static
from jaxcara.divergences import Divergence
from jaxcara.domains.base import Domain
from jaxcara.domains.oracle import as_domain
from jaxcara.domains.polyhedron import MAX_CONVERTED, Polyhedron


class OfBlocks(Domain):
    """What products and sums share. A vertex takes one vertex from each block.

    If the blocks' atoms are compact, an atom is a row of them. Otherwise it is the vertex.
    """

    def blocks(self) -> Blocks:
        raise NotImplementedError

    @property
    def has_trusted_oracle(self) -> bool:  # type: ignore[override]
        return self.blocks().domain.has_trusted_oracle

    @property
    def has_compact_atoms(self) -> bool:  # type: ignore[override]
        return self.blocks().domain.has_compact_atoms

    def is_valid(self) -> Array:
        return jnp.all(self.blocks().map(lambda block: block.is_valid()))

    def is_empty(self) -> Array:
        return jnp.any(self.blocks().map(lambda block: block.is_empty()))

    def is_bounded(self) -> Array:
        return jnp.all(self.blocks().map(lambda block: block.is_bounded()))

    def require_oracle(self) -> None:
        self.blocks().first().require_oracle()

    def oracle(self, direction: Array) -> Array:
        return self.vertex(self.best_atom(as_shaped("direction", direction, self.point_shape)))

    def best_atom(self, direction: Array) -> Any:
        atoms = self.blocks().map_direction(lambda block, g: block.best_atom(g), direction)
        return atoms if self.has_compact_atoms else self.blocks().join(atoms)

    def vertex(self, atom: Any) -> Array:
        if not self.has_compact_atoms:
            return atom
        return self.blocks().join(self.blocks().map(lambda block, atom: block.vertex(atom), atom))

    def combine(self, atoms: Any, weights: Array) -> Array:
        if not self.has_compact_atoms:
            return super().combine(atoms, weights)
        combine = lambda block, atoms: block.combine(atoms, weights)
        return self.blocks().join(self.blocks().map(combine, _by_block(atoms)))

    def inner(self, atoms: Any, used: Array, direction: Array) -> Array:
        if not self.has_compact_atoms:
            return super().inner(atoms, used, direction)
        inner = lambda block, g, atoms: block.inner(atoms, used, g)
        return jnp.sum(self.blocks().map_direction(inner, direction, _by_block(atoms)), axis=0)

    def _structure(self) -> Structure:
        blocks = self.blocks()
        own = Structure.of(blocks.first())

        def can_avoid(masked: Array, like: Array) -> Array:
            avoids = lambda block, pair: Structure.of(block).can_avoid(*pair)
            return jnp.all(blocks.map_direction(avoids, (masked, like)))  # type: ignore[arg-type]

        def relaxed_oracle(direction: Array) -> Array:
            relaxed = lambda block, g: Structure.of(block).relaxed_oracle(g)  # type: ignore[misc]
            return blocks.join(blocks.map_direction(relaxed, direction))

        return Structure(
            blocks=blocks,
            takes_masks=own.takes_masks,
            can_avoid=can_avoid,
            relaxed_oracle=own.relaxed_oracle and relaxed_oracle,
            needs_nonnegative_costs=own.needs_nonnegative_costs,
        )


def _by_block(atoms: Any) -> Any:
    """Turns an active set's atoms, which have a row for each slot, into a row for each block."""
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), atoms)


class Stack(OfBlocks):
    """The product of n like domains. A point has a row for each, so its shape is `(n, *shape)`.

    Its oracle, projection, masks and faces are those of the block, under `jax.vmap`. So unlike a
    `Product`, it compiles as fast for thousands of blocks as for two.

    Args:
        domain: The block. It may be anything that a solver takes as a domain, but not a pytree.
        n: The number of blocks.
        batched: Whether each block has its own arrays. Every array of `domain` then has a leading
            axis of length n, as `jax.vmap` of its constructor gives.

    Example:
        >>> segments = jax.vmap(jc.domains.ConvexHull)(jnp.array([[[0.0], [1.0]], [[2.0], [5.0]]]))
        >>> jc.domains.Stack(segments, 2, batched=True).oracle(jnp.array([[1.0], [-1.0]]))
        Array([[0.],
               [5.]], dtype=float32)
    """

    domain: Domain
    n: int = static()
    batched: bool = static()
    block_shape: tuple[int, ...] | None = static()

    def __init__(self, domain: Any, n: int, *, batched: bool = False) -> None:
        self.n, self.batched = as_size("n", n), bool(batched)
        if batched:
            example = "jax.vmap(jc.domains.ConvexHull)(points)"
            require_type("domain", domain, Domain, f"{example}, since `batched` is true")
            shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(domain)]
            if any(shape[:1] != (self.n,) for shape in shapes):
                raise ValueError(
                    f"Each array of `domain` must have a leading axis of length {self.n}, since "
                    f"`batched` is true, but their shapes are {shapes}. Build it as in {example}."
                )
        self.domain = as_domain(domain)
        self.block_shape = self.blocks().first().point_shape
        if any(jnp.shape(leaf)[:1] == (self.n,) for leaf in jax.tree.leaves(self.domain)):
            self._require_one_block()

    def _require_one_block(self) -> None:
        """An axis of length n may or may not be that of the blocks, so this checks `batched`."""
        block, shape = self.blocks().first(), self.block_shape

        def results(block: Domain) -> tuple[Array, Any]:
            return block.is_valid(), shape and block.vertex(block.best_atom(jnp.ones(shape)))

        advice = (
            f"`batched` is {self.batched}, which does not fit the arrays of `domain`. It must be "
            "true if `jax.vmap` built them, and false if all blocks are the same."
        )
        try:
            is_valid, vertex = jax.eval_shape(results, block)
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError(f"{advice} One block's oracle raised this: {error}") from error
        if jnp.shape(is_valid) or (shape and vertex.shape != shape):
            raise ValueError(advice)

    def blocks(self) -> Blocks:
        return Blocks(self.domain, 0 if self.batched else None, self.n)

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        return None if self.block_shape is None else (self.n, *self.block_shape)

    def admissible(self, direction: Array) -> Array:
        return self.blocks().map(lambda block, g: block.admissible(g), direction)

    def nearest_atom(self, point: Array) -> Any:
        return self.blocks().map(lambda block, x: block.nearest_atom(x), point)

    def prepared(self, like: Array) -> "Stack":
        if like.shape[:1] != (self.n,):
            raise ValueError(f"A point must have a row for each of {self.n} blocks: {like.shape}.")
        return self._prepared_blocks(jnp.zeros(like.shape[1:], like.dtype))

    def _prepared_blocks(self, like: Array) -> "Stack":
        prepare = lambda block: block.prepared(like)
        domain = self.blocks().map(prepare) if self.batched else prepare(self.domain)
        return self.replace(domain=domain, block_shape=like.shape)

    def capabilities(self) -> tuple[Record, ...]:
        return self._projection(), self._faces(), self._scaling(), self._structure()

    def _each(self, read: Callable[[Domain], Any]) -> Callable[..., Any]:
        """A function of a block's record, as a function of arrays with a row for each block."""
        return lambda *rows: self.blocks().map(lambda block, *row: read(block)(*row), *rows)

    def _projection(self) -> Projection:
        of, blocks = Projection.unchecked, self.blocks()
        own = of(blocks.first())

        def project(theta: Array, divergence: Divergence) -> Array:
            return blocks.map(lambda block, row: of(block).project(row, divergence), theta)

        def with_gap(theta: Array, divergence: Divergence) -> tuple[Array, Array]:
            point, gaps = blocks.map(lambda block, row: of(block).with_gap(row, divergence), theta)
            return point, jnp.sum(gaps)

        centre = self._each(lambda block: of(block).centre)
        multipliers = self._each(lambda block: of(block).multipliers)
        return own.replace(
            project=project, with_gap=with_gap, centre=centre, multipliers=multipliers
        )

    def _faces(self) -> Faces:
        own = Faces.of(self.blocks().first())
        return Faces(
            own.project_locally and self._each(lambda block: Faces.of(block).project_locally),
            uses_projection=False,
            flat=own.flat,
            turning=own.turning,
            needs_distinct_multipliers=own.needs_distinct_multipliers,
        )

    def _scaling(self) -> Scaling:
        return Scaling(
            without_normal=self._each(lambda block: Scaling.of(block).without_normal),
            fixed_sum=Scaling.of(self.blocks().first()).fixed_sum,
        )

    def _structure(self) -> Structure:
        own = Structure.of(self.blocks().first())
        box_centre = own.box_centre and self._each(lambda block: Structure.of(block).box_centre)
        linear: dict[str, Any] = {
            "polyhedron": self._as_polyhedron,
            "needs_newton": own.needs_newton,
        }
        return super()._structure().replace(box_centre=box_centre, **linear)

    def _as_polyhedron(self, like: Array) -> Polyhedron | None:
        """One polyhedron, if the block is one. Its rows are the blocks', block by block."""
        if like.size > MAX_CONVERTED:
            return None
        each = self._each(lambda block: Structure.of(block).polyhedron)(like)
        if each is None:
            return None
        is_own = jnp.eye(self.n, dtype=bool)[:, None, :, None]
        diagonal = lambda matrices: jnp.where(is_own, matrices[:, :, None], 0).reshape(
            -1, like.size
        )
        b, d, lower, upper = (x.ravel() for x in (each.b, each.d, each.lower, each.upper))
        return Polyhedron(
            diagonal(each.A), b, equalities=(diagonal(each.C), d), lower=lower, upper=upper
        )


class MinkowskiSum(OfBlocks):
    """The sums x₁ + … + xₙ of one point from each block of a `Stack`.

    The solutions of `jc.minimize`, `jc.project` and `jc.caratheodory` have the xᵢ as their `parts`,
    unless you name a method. Those of `jc.caratheodory` have atoms and weights for each block.

    Example:
        >>> corners = jnp.array([[[0.0, 0.0], [1.0, 0.0]], [[0.0, 0.0], [0.0, 2.0]]])
        >>> segments = jc.domains.Stack(jax.vmap(jc.domains.ConvexHull)(corners), 2, batched=True)
        >>> jc.project(jc.domains.MinkowskiSum(segments), jnp.array([0.5, 3.0])).parts.round(4)
        Array([[0.5, 0. ],
               [0. , 2. ]], dtype=float32)
    """

    stack: Stack

    def __init__(self, stack: Stack) -> None:
        require_type("stack", stack, Stack, "jc.domains.Stack(domain, n)")
        self.stack = stack

    def blocks(self) -> Blocks:
        return dataclasses.replace(self.stack.blocks(), is_sum=True)

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        return self.stack.block_shape

    def admissible(self, direction: Array) -> Array:
        return self.blocks().first().admissible(direction)

    def prepared(self, like: Array) -> "MinkowskiSum":
        return self.replace(stack=self.stack._prepared_blocks(like))

    def capabilities(self) -> tuple[Record, ...]:
        # If a block had negative entries, another could cancel them where a mask asks for zero.
        return (self._structure().replace(takes_masks=False),)
