"""Thresholds, endemic states and their spectra."""
