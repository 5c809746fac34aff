"""Priors, and the unconstrained coordinates of the parameters that have one."""
