"""Samples, the samplers, and allocation to strata."""
