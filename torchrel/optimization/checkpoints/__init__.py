"""The state of an optimization on disk, and what earlier releases stored."""
