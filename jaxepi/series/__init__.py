"""Users' tables, read into clean series. Nothing here needs JAX."""
