"""The quick models: each gives the probabilities at any design, for a few runs."""
