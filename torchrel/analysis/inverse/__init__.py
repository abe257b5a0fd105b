"""From a probability to a factor, a margin or a deviation."""
