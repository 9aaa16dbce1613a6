"""The active-set Newton method, which is `Corrective` and the polish. Read `method.py` first."""
