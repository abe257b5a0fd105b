"""Marginals from test data."""
