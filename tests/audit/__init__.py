"""Default float32 answers and gradients, on awkward data too, against float64 references.

Each module here has `FAMILIES`, by the public name that they check. `python -m tests.audit losses`
prints the errors of one module's families, or `python -m tests.audit sets Birkhoff` those of some.
"""
