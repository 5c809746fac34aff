"""Models: the parts, their assembly and the papers' settings."""
