"""The results of sweeps."""
