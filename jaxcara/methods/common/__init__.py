"""The pieces that the methods share."""
