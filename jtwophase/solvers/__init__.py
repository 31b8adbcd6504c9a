"""Optimal inclusion probabilities and their certificates: arrays in, arrays out."""
