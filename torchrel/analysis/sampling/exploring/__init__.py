"""Finding the regions of failure, and a density that covers them."""
