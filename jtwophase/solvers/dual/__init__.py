"""The fast solvers, which search over a few multipliers and fill in the probabilities."""
