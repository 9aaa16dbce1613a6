"""Newton's method on the dual of a projection onto a network's flows. Read `method.py` first."""
