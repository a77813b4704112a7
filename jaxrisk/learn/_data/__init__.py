"""The rows of a fit: checked, standardised, laid out on devices and drawn in batches."""
