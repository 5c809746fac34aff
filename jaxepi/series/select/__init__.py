"""Choosing the columns, rows and period that make a series, and checking it."""
