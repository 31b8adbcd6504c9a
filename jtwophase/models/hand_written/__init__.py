"""Models that a user writes in JAX, as a log-density or as estimating equations."""
