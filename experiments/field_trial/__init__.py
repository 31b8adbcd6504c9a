"""Learned designs on real cohorts, in which a variable is hidden and then measured."""
