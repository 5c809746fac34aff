"""State-space models: a process and its observations, with the innovations integrated out."""
