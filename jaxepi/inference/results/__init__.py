"""The fit, its summary and its file."""
