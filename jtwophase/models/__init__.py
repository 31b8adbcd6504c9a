"""Log-densities, formulas and design models, with derivatives by autodiff."""
