"""The density of the data and of the parameters: likelihoods and priors."""
