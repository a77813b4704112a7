"""The engine for models in NumPy: a loop in Python, which may hand its blocks to an executor."""
