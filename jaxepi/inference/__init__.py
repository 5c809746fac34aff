"""Fitting models to series, and what the fits can and cannot tell."""
