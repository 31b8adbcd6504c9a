"""Searches and matrix functions that know nothing of designs."""
