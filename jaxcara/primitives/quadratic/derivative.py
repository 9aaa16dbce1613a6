"""The derivative of a minimiser under linear constraints, by the implicit function theorem.

With the binding rows N and their limits h held as equalities, the KKT conditions are

    ∇f(x) + Nᵀy = 0,    Nx = h.

Their derivative in x and y is the system of `face.py`. The least value changes as the Lagrangian
does, with x and y held still.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.core.implicit import directional
from jaxcara.core.numerics import apply_times
from jaxcara.core.varying import hiding
from jaxcara.primitives.quadratic.constraints import Constraints
from jaxcara.primitives.quadratic.face import solve_on_face
from jaxcara.primitives.quadratic.program import Pair, Program


class Minimiser(NamedTuple):
    """What is known about a minimiser. It carries no derivative.

    Attributes:
        pair: The point and its multipliers.
        sides: For each constraint, the sign of the side that binds, or zero.
        program: A quadratic model of the problem there.
    """

    pair: Pair
    sides: Array
    program: Program

    @classmethod
    def of(cls, program: Program, pair: Pair) -> "Minimiser":
        """An equality binds even if its multiplier is zero."""
        y = pair.multipliers
        return cls(
            pair, jnp.where((y == 0) & program.constraints.is_equality, 1, jnp.sign(y)), program
        )


@jax.custom_jvp
def kkt_solution(found: Minimiser, objective: Any, constraints: Constraints) -> tuple[Pair, Array]:
    """Returns the known pair and its value, as functions of the other two arguments."""
    return found.pair, objective(found.pair.point)


def _kkt_solution_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (found, objective, constraints), active = primals, primals[0].sides != 0
    (x, y), value = kkt_solution(*primals)  # Recursing makes this rule differentiable in turn.
    hessian = hiding(jax.linearize(jax.grad(objective), x)[1], x)
    # An objective like x^1.5 has infinite curvature at a bound, which holds x still.
    kept = jnp.isfinite(hessian(jnp.ones_like(x)))
    binding = lambda vector: jnp.where(active, vector, 0)

    # The linear system acts on x and y joined into one vector.
    split = lambda vector: Pair(*jnp.split(vector, [len(x)]))

    def conditions(given: tuple[Any, Constraints]) -> tuple[Array, Array]:
        """Minus the errors in the KKT conditions, and the Lagrangian."""
        objective, constraints = given
        value, gradient = jax.value_and_grad(objective)(x)
        excess = binding(constraints.times(x) - constraints.limits(found.sides))
        stationarity = jnp.where(kept, gradient + constraints.transposed_times(y), 0)
        return -jnp.append(stationarity, excess), value + jnp.sum(y * excess)

    def system(change: Array) -> Array:
        dx, dy = split(change)
        force = jnp.where(kept, hessian(jnp.where(kept, dx, 0)), 0)
        force += constraints.transposed_times(binding(dy))
        return jnp.append(force, binding(constraints.times(dx)))

    def solve(system: Any, rhs: Array) -> Array:
        def refine(change: Array) -> Array:
            step = solve_on_face(found.program, active, weights, split(rhs - system(change)))
            return change + jnp.concatenate(step)

        # Forming a dense Hessian rounds it, and a second pass with f's own products corrects that.
        passes = 1 if found.program.hessian.is_diagonal else 2
        return apply_times(refine, jnp.zeros_like(rhs), passes)

    weights = found.program.primal_weights(*found.pair)
    rhs, d_value = directional(conditions, primals[1:], tangents[1:])
    change = lax.custom_linear_solve(system, rhs, solve, symmetric=True)
    return (Pair(x, y), value), (split(change), d_value)


kkt_solution.defjvp(_kkt_solution_jvp, symbolic_zeros=True)
