"""Frank-Wolfe with away steps."""

from jaxcara.core.numerics import select
from jaxcara.methods.common.conditional import ConditionalGradient, Move, Options


class AwayStep(ConditionalGradient):
    """Steps towards the oracle's vertex or away from the worst atom held, whichever is steeper.

    It converges linearly for a strongly convex function on a polytope. Its arguments are those
    of `FrankWolfe`.

    Reference:
        Lacoste-Julien and Jaggi, "On the Global Linear Convergence of Frank-Wolfe Optimization
        Variants".
    """

    def choose(self, options: Options) -> Move:
        forward = options.new_gain >= -options.gains[options.worst]
        return select(forward, options.towards(options.new), options.away_from(options.worst))
