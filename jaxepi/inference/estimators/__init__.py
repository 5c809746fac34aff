"""Modes and draws of a log density, of which they know nothing else."""
