"""Periodic orbits and bifurcation diagrams."""
