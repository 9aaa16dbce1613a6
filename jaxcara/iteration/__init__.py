"""What the methods share: their protocol, the problems that they see, and the loop that runs them.

The algorithms themselves are in `methods/`.
"""
