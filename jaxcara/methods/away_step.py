"""Frank-Wolfe with away steps.

Let g = ∇f(x), let v be the oracle's vertex, and let a be the atom held with the greatest ⟨g, a⟩.

    if ⟨g, x − v⟩ ≥ ⟨g, a − x⟩:   x ← x + γ·(v − x),  with γ ≤ 1
    otherwise:                    x ← x + γ·(x − a),  with γ ≤ wₐ/(1 − wₐ)

The longest away step leaves a with no weight, and is called a drop step.
"""

from jaxcara.core.numerics import select
from jaxcara.iteration.conditional_gradient import ConditionalGradient, Move, Options


class AwayStep(ConditionalGradient):
    """Steps towards the oracle's vertex or away from the worst atom held, whichever is steeper.

    It converges linearly for a strongly convex function on a polytope. Its arguments are those
    of `FrankWolfe`.

    Reference:
        Lacoste-Julien and Jaggi, "On the Global Linear Convergence of Frank-Wolfe Optimization
        Variants", Algorithm 1.
    """

    def choose(self, options: Options) -> Move:
        forward = options.new_gain >= -options.gains[options.worst]
        return select(forward, options.towards(options.new), options.away_from(options.worst))
