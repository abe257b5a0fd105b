"""Special functions, marginals, copulas and random streams."""
