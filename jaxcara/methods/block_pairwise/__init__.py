"""Simplicial decomposition over many blocks. Read `method.py` first."""
