"""Prediction of a total from a two-stage sample with unknown cluster sizes."""
