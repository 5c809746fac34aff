"""The bifurcation diagram in two parameters: its curves, and what attracts between them."""
