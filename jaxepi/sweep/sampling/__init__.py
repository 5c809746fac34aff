"""Samples that fill a space evenly, and the Sobol indices of a sweep over them."""
