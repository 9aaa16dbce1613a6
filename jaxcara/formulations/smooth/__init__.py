"""Smooth minimisation, for `jc.minimize` and `jc.project`. Read `stages.py` first."""
