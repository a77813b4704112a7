"""What goes wrong with a file."""


class StorageError(ValueError):
    """Raised when a file cannot be read back as it was saved, or a run cannot go on from it.

    >>> try:
    ...     load(jax.__file__)
    ... except StorageError as error:
    ...     print(str(error).rpartition(": ")[2])
    it is not a jaxrisk file. Only files from `jaxrisk.save` can be read.
    """
