"""Following a curve of solutions as parameters change."""
