"""Whether to believe a fit: convergence, identifiability and adequacy."""
