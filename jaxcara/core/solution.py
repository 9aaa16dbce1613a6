"""The result that every solver returns."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.core.active_set import draw
from jaxcara.core.batching import before_broadcast
from jaxcara.core.checks import as_size, is_concrete
from jaxcara.core.meshes import on_any_mesh, on_every_host, on_this_host
from jaxcara.core.module import Module
from jaxcara.core.numerics import map_floats
from jaxcara.core.status import SolverError, Status


class History(NamedTuple):
    """One entry per step. Entries past `Solution.steps` are NaN, and 0 in `support`.

    The support counts atoms, or nonzero coordinates if the method keeps no atoms.
    """

    value: Array
    gap: Array
    support: Array

    def scaled(self, unit: Array) -> "History":
        """The same history, with its values and gaps multiplied by `unit`."""
        return self._replace(value=unit * self.value, gap=unit * self.gap)


class Solution(Module):
    """An answer with its certificate. Under `vmap`, every field gains the batch axes.

    Attributes:
        point: The feasible answer.
        value: The objective at `point`.
        gap: `value - gap` is a lower bound on the optimum.
        atoms: The vertices that `point` combines, in the domain's compact form. Those in use
            come first, each once, and zeros pad the rest. `None` if the method keeps none.
        weights: The weight of each atom. They sum to one.
        status: A `Status`.
        steps: The number of steps. The first examines the starting point.
        history: A `History`, if one was asked for.
        memory: What the method can reuse when this solution is passed as `init`. Its layout is
            private.
        dual: The dual point that proves the gap, from `jc.minimize_nonsmooth`. From `jc.minimize`
            and `jc.project` on a `Polyhedron`, it is the `jc.domains.Multipliers`.
        aux: What the function of `jc.minimize` returns beside its value at `point`, if `has_aux`.
        num_rows: The number of vertices if each atom is an index among them, and else zero.
    """

    point: Array
    value: Array
    gap: Array
    atoms: Any
    weights: Array | None
    status: Array
    steps: Array
    history: History | None = None
    memory: Any = None
    dual: Any = None
    aux: Any = None
    num_rows: Any = 0

    def __post_init__(self) -> None:
        vars(self)["num_rows"] = np.full(np.shape(self.status), self.num_rows, np.int32)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Unpickles. A solution of release 0.1.0 does not know its number of rows."""
        vars(self).update({"num_rows": np.zeros(np.shape(fields["status"]), np.int32)} | fields)

    @property
    def success(self) -> Array:
        """Whether the status is `SUCCESS`."""
        return self.status == Status.SUCCESS

    @property
    def holds_atoms(self) -> bool:
        """Whether the atoms are stored. If not, there are none, or reading them finds them."""
        return vars(self)["weights"] is not None

    @property
    def support(self) -> Array:
        """The number of atoms in use."""
        return jnp.sum(self._require_weights() > 0, axis=-1)

    @property
    def coreset(self) -> np.ndarray:
        """The rows of a hull that are in use, or else the coordinates of `point` that are not zero.

        Its length varies, so read it outside `jit`, from a single solution.
        """
        if np.ndim(self.status):
            raise ValueError("A batch has no one coreset. Index it with `jax.tree.map` first.")
        if self.holds_atoms and getattr(self.atoms, "ndim", None) == 1:
            return np.sort(np.asarray(self.atoms)[np.asarray(self.weights) > 0])
        return np.flatnonzero(np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.point)]))

    def dense_weights(self, num_rows: int | None = None) -> Array:
        """A weight for every row of a hull, or for every vertex that an atom can be the index of.

        A solution that is traced across a call of `jit` or `scan` no longer knows its size, and
        needs `num_rows`.
        """
        weights = self._require_weights()
        if getattr(self.atoms, "shape", None) != weights.shape:
            raise TypeError("This solution's atoms are not indices, so it has no rows to weigh.")
        if num_rows is None and is_concrete(known := before_broadcast(self.num_rows)):
            num_rows = int(np.max(on_this_host(known), initial=0)) or None
        if num_rows is None:
            raise TypeError("`num_rows` is needed, since this solution does not know it here.")
        blank = jnp.zeros(as_size("num_rows", num_rows), weights.dtype)
        scatter = lambda atoms, weights: blank.at[atoms].add(weights) + 0 * weights[0]
        return jnp.vectorize(scatter, signature="(k),(k)->(n)")(self.atoms, weights)

    def among(self, num_rows: int | None) -> Self:
        """The same solution, told its number of rows. Outside `jit`, that stays a known number."""
        return self.replace(num_rows=np.full(np.shape(self.status), num_rows or 0, np.int32))

    def check(self) -> Self:
        """Returns the solution if every member succeeded, else raises a `SolverError`.

        If a batch is sharded over several processes, they must all call this, and all then raise.
        """
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "`check` reads concrete values. Call it outside `jit` and `vmap`, "
                "or branch on `solution.success`."
            )
        status = on_every_host(self.status)
        failures = [Status(code) for code in np.unique(status) if code != Status.SUCCESS]
        if failures:
            lines = [f"{f.name}{self._where(status == f)}. {f.advice}" for f in failures]
            raise SolverError("\n".join(lines))
        return self

    @on_any_mesh
    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Any:
        """Draws atoms by their weights, so that the mean of their vertices is `point`.

        The members of a batch draw independently. The result has the batch axes, then `shape`,
        then the axes of one atom.
        """
        return _sample(self.atoms, self._require_weights(), key, shape)

    def voided(self, empty: Array | bool = False) -> Self:
        """Replaces the answer by NaN if the input was invalid, or the domain is `empty`."""
        void = empty | (self.status == Status.INVALID_INPUT)
        names = ("point", "value", "gap", "weights", "dual")
        answer = {name: vars(self).get(name) for name in names}
        answer = map_floats(lambda leaf: jnp.where(void, jnp.nan, leaf), answer)
        status = jnp.where(empty, jnp.int32(Status.INFEASIBLE), self.status)
        return self.replace(**answer, status=status)

    def __repr__(self) -> str:
        fields = (self.status, self.value, self.gap, self.steps, *jax.tree.leaves(self.point))
        are_arrays = all(isinstance(field, Array | np.ndarray | np.generic) for field in fields)
        if not (are_arrays and is_concrete(fields)):
            return super().__repr__()
        status = on_this_host(self.status)
        counts = zip(*np.unique(status, return_counts=True), strict=True)
        parts = [f"{f'{n} ' if status.ndim else ''}{Status(code).name}" for code, n in counts]
        parts += [f"{name}={_span(getattr(self, name))}" for name in ("value", "gap", "steps")]
        if self.holds_atoms:
            parts.append(f"support={_span(np.sum(on_this_host(self.weights) > 0, axis=-1))}")
        shapes = ", ".join(f"{x.dtype}{list(x.shape)}" for x in jax.tree.leaves(self.point))
        scope = " in this process" * (status.size < np.size(self.status))
        return f"Solution({', '.join(parts)}{scope}, point={shapes})"

    def _require_weights(self) -> Array:
        if self.weights is None:
            raise ValueError(
                "This solution has no atoms, because its method keeps none. "
                "Use `method=jc.methods.Corrective()`, or decompose `point` with `jc.caratheodory`."
            )
        return self.weights

    def _where(self, failed: np.ndarray) -> str:
        """Names the failed members, or gives the figures of a single solve."""
        if failed.ndim == 0:
            return f" after {self.steps} steps, with value {self.value:.4g} and gap {self.gap:.3g}"
        members = [i[0] if len(i) == 1 else tuple(i) for i in np.argwhere(failed).tolist()]
        listed = ", ".join(map(str, members[:8])) + (", ..." if len(members) > 8 else "")
        return f" in {len(members)} of {failed.size} batch members ({listed})"


def _sample(atoms: Any, weights: Array, key: Array, shape: tuple[int, ...]) -> Any:
    if weights.ndim > 1:
        keys = jax.random.split(key, len(weights))
        return jax.vmap(functools.partial(_sample, shape=shape))(atoms, weights, keys)
    slots = draw(key, weights, shape)
    return jax.tree.map(lambda atoms: jnp.asarray(atoms)[slots], atoms)


def _span(values: Any) -> str:
    """One number, or the range of a batch without its NaN members."""
    values = on_this_host(values)
    values = values[~np.isnan(values)]
    if values.size == 0:
        return "nan"
    style = ".4g" if values.dtype.kind == "f" else "d"
    low, high = format(values.min(), style), format(values.max(), style)
    return low if low == high else f"{low} to {high}"
