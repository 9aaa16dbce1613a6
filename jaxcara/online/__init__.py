"""Online and stochastic optimisation over a domain, as optax gradient transformations.

`constrain` takes updates, and goes last in a chain, after any optimiser. The others are whole
optimisers: they take gradients, so only what keeps a gradient's sign may come before them, such as
`optax.clip` or `optax.scale_by_adam`.

For `params` of many arrays, the domain is a matching pytree of domains. One domain stands for
itself at each array below its place.

Example:
    >>> import optax
    >>> learner = optax.chain(optax.sgd(0.25), jc.online.constrain(jc.domains.Simplex(2)))
    >>> x = jnp.array([0.5, 0.5])
    >>> updates, state = learner.update(jnp.array([1.0, -1.0]), learner.init(x), x)
    >>> optax.apply_updates(x, updates)
    Array([0.25, 0.75], dtype=float32)
"""

from jaxcara.online.perturbed import frank_wolfe
from jaxcara.online.proximal import constrain, fista, mirror_descent, projected_gradient
from jaxcara.online.regret import regret
from jaxcara.online.stochastic import stochastic_frank_wolfe

__all__ = [
    "constrain",
    "fista",
    "frank_wolfe",
    "mirror_descent",
    "projected_gradient",
    "regret",
    "stochastic_frank_wolfe",
]
