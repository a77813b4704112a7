"""The exact figures of a stored sample, in NumPy on the host or in JAX on devices."""
