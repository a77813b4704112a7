"""Questions about the whole law of a loss, which are read from a fine histogram of its draws."""
