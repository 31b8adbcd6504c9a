"""Quantiles and quantile regression, whose curvature is a density that must be estimated."""
