"""What goes wrong with a file."""


class StorageError(ValueError):
    """Raised by `load` when a file cannot be read back as it was saved."""
