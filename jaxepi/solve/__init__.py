"""Integration of ordinary and delay equations with diffrax's solvers."""
