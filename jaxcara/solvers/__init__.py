"""The entry points. Each checks its input, picks a method, and calls one of `formulations/`."""
