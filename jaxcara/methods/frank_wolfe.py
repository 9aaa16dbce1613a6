"""The Frank-Wolfe method.

    v ← argmin over the domain of ⟨∇f(x), v⟩        (the oracle)
    x ← x + γ·(v − x),  with γ in [0, 1]

By convexity, the gap ⟨∇f(x), x − v⟩ bounds f(x) − min f. The variants differ only in the direction
that they choose, so the step itself is in `ConditionalGradient`.
"""

from jaxcara.capabilities import Record
from jaxcara.iteration.conditional_gradient import ConditionalGradient, Move, Options
from jaxcara.iteration.line_search import Schedule
from jaxcara.iteration.protocol import Method, Traits


class FrankWolfe(ConditionalGradient):
    """Steps towards the oracle's vertex. The gap falls as O(1/k).

    Args:
        step: A step rule such as `Secant()`, an optax schedule, or a constant. The default is a
            line search. In `jc.caratheodory` it is 1/t for the t-th pick, which makes this method
            pick the same vertices as `MirrorDescent` (Theorem 3.7 of Mirrokni et al.).
        lazy: Whether to skip the oracle while an atom already held makes enough progress.

    Reference:
        Frank and Wolfe, "An Algorithm for Quadratic Programming". Jaggi, "Revisiting Frank-Wolfe:
        Projection-Free Sparse Convex Optimization", Algorithm 1.
    """

    compares_atoms = False

    def capabilities(self) -> tuple[Record, ...]:
        averages = isinstance(self.rule, Schedule)
        traits = Traits(
            manages_capacity=True,
            averages=averages,
            optimises_weights=not averages,
            for_approximation=self._with_equal_weights,
        )
        return traits, *super().capabilities()

    def _with_equal_weights(self) -> Method:
        # The starting vertex was the first pick, and the count starts at zero.
        return self.replace(rule=self.rule or Schedule(lambda count: 1 / (count.astype(float) + 2)))

    def choose(self, options: Options) -> Move:
        return options.towards(options.new)
