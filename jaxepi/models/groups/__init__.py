"""A copy of a model's flows for each age or place, mixed by a contact matrix."""
