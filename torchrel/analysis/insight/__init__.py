"""What drives a design's risk, and so what to do next."""
