"""Expectations of influence functions under a design model."""
