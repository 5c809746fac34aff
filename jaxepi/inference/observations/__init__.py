"""What is measured, with what delay and what noise."""
