"""Convex quadratic programs, of which a linear one is a special case. Read `program.py` first."""
