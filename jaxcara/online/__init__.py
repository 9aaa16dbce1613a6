"""Online and stochastic optimisation over a domain, as optax gradient transformations.

Each one goes last in an `optax.chain`, takes gradients, and returns the update that moves
`params` to the next point of the domain. For `params` of many arrays, the domain is a matching
pytree of domains. One domain stands for itself at each array below its place.

Example:
    >>> import optax
    >>> simplex = jc.domains.Simplex(2)
    >>> learner = optax.chain(optax.clip(1.0), jc.online.mirror_descent(simplex, 0.25))
    >>> x = jnp.array([0.5, 0.5])
    >>> updates, state = learner.update(jnp.array([9.0, -1.0]), learner.init(x), x)
    >>> optax.apply_updates(x, updates)
    Array([0.25, 0.75], dtype=float32)
"""

from jaxcara.online.perturbed import frank_wolfe
from jaxcara.online.proximal import fista, mirror_descent, projected_gradient
from jaxcara.online.regret import regret

__all__ = ["fista", "frank_wolfe", "mirror_descent", "projected_gradient", "regret"]
