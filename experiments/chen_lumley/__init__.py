"""The tables of Chen and Lumley (2022), reproduced."""
