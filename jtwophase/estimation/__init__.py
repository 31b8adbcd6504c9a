"""Fitting, calibration and variance."""
