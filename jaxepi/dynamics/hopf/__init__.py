"""Hopf points, their boundaries and their gradients."""
