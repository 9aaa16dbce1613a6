"""Projected gradient on matrices of low rank, with one step of subspace iteration for an SVD."""
