"""The general solver: an augmented Lagrangian, for any criterion and constraints."""
