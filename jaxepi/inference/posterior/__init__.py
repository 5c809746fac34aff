"""A model, its data and its priors, checked and made into a log density."""
