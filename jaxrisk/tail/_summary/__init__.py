"""What is kept of a stream of losses, and the figures and error bars that are read from it."""
