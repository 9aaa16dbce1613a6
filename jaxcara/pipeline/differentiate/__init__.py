"""Differentiate: the stage that gives a minimiser's derivative, with its face held fixed.

Read `minimiser.py` first. This stage is traced only under differentiation, so a plain solve pays
nothing for it.
"""
