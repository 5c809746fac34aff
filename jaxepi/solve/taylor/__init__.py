"""A Taylor method for many runs at once, with recurrences read off the field's own arithmetic."""
