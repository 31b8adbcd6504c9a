"""Solving an estimating function, and judging the information at the solution."""
