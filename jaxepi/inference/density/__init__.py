"""The log density: all that an estimator sees of a fit."""
