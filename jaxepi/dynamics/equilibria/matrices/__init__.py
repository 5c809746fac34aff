"""Linear algebra of small matrices in plain arithmetic, for batches and for any device."""
