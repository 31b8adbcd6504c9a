"""Data files and the study record."""
