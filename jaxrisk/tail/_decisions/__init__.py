"""Parameters that are chosen by their ES."""
