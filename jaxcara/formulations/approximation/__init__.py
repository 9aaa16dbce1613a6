"""Approximation by few vertices, for `jc.caratheodory`. Read `stages.py` first."""
