"""Every interface of JAX, diffrax and equinox that is not public, each behind a fallback."""
