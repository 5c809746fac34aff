"""Many regions fitted at once, with parameters that are pooled or wholly shared."""
