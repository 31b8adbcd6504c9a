"""Designs that take a whole number of units at random from each stratum."""
