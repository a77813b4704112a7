"""Noises that are not ours: those of other libraries, SciPy's laws, and a user's own."""
