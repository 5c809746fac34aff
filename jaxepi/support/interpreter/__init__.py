"""Running a traced program in NumPy, which starts at once, for work too brief to repay XLA."""
