"""The strategy for layouts, and for other models whose every sample is slow."""
