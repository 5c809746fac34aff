"""What cells mean: text, numbers, dates and time steps."""
