"""What every solver shares: the loop, the result, the active set and the input checks."""
