"""The commands that look ahead, or at what might have been."""
