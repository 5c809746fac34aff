"""The study file: validating it and running it."""
