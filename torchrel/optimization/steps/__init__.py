"""The ways to step to a better design on a quick model."""
