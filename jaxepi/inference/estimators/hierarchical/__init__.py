"""The optimum and the draws of a density that comes in blocks, one for each region."""
