"""What is read from the arithmetic of a traced field, and how that is rewritten for a solve."""
