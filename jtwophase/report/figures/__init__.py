"""The plots, one kind to a file, and what they share."""
