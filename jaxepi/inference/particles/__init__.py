"""The particle filter: the likelihood of small counts and fade-outs, by Monte Carlo."""
