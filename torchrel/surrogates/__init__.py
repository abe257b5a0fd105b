"""Regression of a model on its runs. It knows no limit state and no probability."""
