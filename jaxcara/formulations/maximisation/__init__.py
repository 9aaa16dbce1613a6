"""Submodular maximisation by the lazy greedy algorithm, with a bound on the optimum."""
