"""Designs and estimators compared by simulation."""
