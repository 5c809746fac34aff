"""What every room may use: files, tables, threads, progress and compiled programs."""
