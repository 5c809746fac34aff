"""What a fit can be asked: profiles, comparisons, forecasts, counterfactuals, waves."""
