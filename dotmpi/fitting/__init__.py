"""Least squares over targets: their limits, the weights of the data, and the minimiser."""
