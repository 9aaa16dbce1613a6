"""Smooth minimisation on a large nuclear ball or spectraplex, for a dense or a sparse gradient."""
