"""Pairwise Frank-Wolfe, plain and blended.

Let g = ∇f(x), and let v be the oracle's vertex. Of the atoms held, a has the greatest ⟨g, a⟩ and b
the least.

    plain:                                   x ← x + γ·(v − a),  with γ ≤ wₐ
    blended, if ⟨g, a − b⟩ ≥ ⟨g, x − v⟩:     x ← x + γ·(b − a),  with γ ≤ wₐ
    blended, otherwise:                      x ← x + γ·(v − x),  with γ ≤ 1
"""

from jaxcara.core.numerics import select
from jaxcara.iteration.conditional_gradient import ConditionalGradient, Move, Options


class Pairwise(ConditionalGradient):
    """Shifts weight from the worst atom held to the oracle's vertex.

    Its arguments are those of `FrankWolfe`.

    Reference:
        Lacoste-Julien and Jaggi, "On the Global Linear Convergence of Frank-Wolfe Optimization
        Variants", Algorithm 2.
    """

    def choose(self, options: Options) -> Move:
        return options.between(options.worst, options.new)


class BlendedPairwise(ConditionalGradient):
    """Shifts weight between two atoms held, unless the oracle's vertex promises more.

    It takes new atoms reluctantly, so its answers are sparser than those of `Pairwise`. Its
    arguments are those of `FrankWolfe`.

    Reference:
        Tsuji, Tanaka and Pokutta, "Pairwise Conditional Gradients without Swap Steps and Sparser
        Kernel Herding", Algorithm 1.
    """

    def choose(self, options: Options) -> Move:
        best, worst = options.best, options.worst
        local = options.gains[best] - options.gains[worst] >= options.new_gain
        return select(local, options.between(worst, best), options.towards(options.new))
