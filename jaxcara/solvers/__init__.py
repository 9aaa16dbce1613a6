"""The entry points. Each checks its input, picks a method, runs it and attaches a derivative."""
