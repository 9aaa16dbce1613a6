"""Array routines that the solvers spend their time in.

Each has a complete XLA path, which is what accelerators run. Where XLA's code for CPUs is slow,
`native.dispatch` picks a C++ kernel instead.
"""
