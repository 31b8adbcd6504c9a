"""Expectations over a design model, for designs and imputation alike."""
