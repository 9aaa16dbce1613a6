"""`minimize` and `project` under linear constraints. Read `newton.py` first."""
