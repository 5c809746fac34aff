"""Finding modes, and drawing about them by Laplace's approximation or NUTS."""
