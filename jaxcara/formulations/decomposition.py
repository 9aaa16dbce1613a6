"""The atoms of a point that was found without any."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.capabilities import Structure
from jaxcara.core.active_set import ActiveSet
from jaxcara.core.batching import UNLIMITED
from jaxcara.core.meshes import on_any_mesh
from jaxcara.core.numerics import detach
from jaxcara.domains.base import Domain
from jaxcara.formulations.approximation.stages import Request, approximate
from jaxcara.iteration.protocol import Method
from jaxcara.methods.corrective import Corrective
from jaxcara.methods.stripping import strip
from jaxcara.pipeline.sizing import default_capacity
from jaxcara.primitives.reductions import all_finite


@on_any_mesh
@functools.partial(jax.jit, static_argnums=2)
def decomposition(domain: Domain, point: Array, batch_axes: int) -> ActiveSet:
    """A point of the domain, over vertices of its face. The weights of a NaN point are NaN."""
    if batch_axes:
        return jax.vmap(lambda *member: decomposition(*member, batch_axes - 1))(domain, point)
    domain, point = detach((domain, point))
    if not Structure.of(domain).standard_form:
        capacity = default_capacity(Corrective(), domain, point, UNLIMITED, None)
        request = Request.read(domain, point, Corrective(), capacity)
        found = approximate(domain, point, None, Corrective(), None, request)
        return ActiveSet(found.atoms, found.weights)
    # Each vertex empties an entry.
    capacity, valid = default_capacity(Method(), domain, point, point.size, None), all_finite(point)
    active = strip(domain, point, capacity, valid=valid, max_steps=capacity).state
    # The point may be zero.
    weights = jnp.where((active.size == 0) & active.at(0), 1, active.weights)
    return active.replace(weights=jnp.where(valid, weights, jnp.nan))
