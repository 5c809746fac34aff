"""Equilibria, spectra, bifurcations, cycles and Lyapunov exponents."""
