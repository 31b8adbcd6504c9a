"""Design models: the distribution of what phase 2 would measure, given what phase 1 knows."""
