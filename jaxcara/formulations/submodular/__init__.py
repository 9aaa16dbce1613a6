"""Submodular minimisation, for `jc.minimize_submodular`. Read `stages.py` first."""
