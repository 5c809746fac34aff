"""Forecast hubs: their configuration, and files that pass their checks. It needs no JAX."""
