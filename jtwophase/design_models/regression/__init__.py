"""A regression of one unmeasured variable on others, as a design model or an imputation."""
