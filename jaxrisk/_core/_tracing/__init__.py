"""A user's function as a value: a program that is known by its structure, and its constants."""
