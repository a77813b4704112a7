"""The conditional mean, fitted once by least squares or by a network."""
