"""Models of interest: the estimating function that each one offers, and how it is solved."""
