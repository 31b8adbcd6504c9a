"""Generalized linear models: their formula, their families and their outcomes."""
