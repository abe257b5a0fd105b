"""The parts of density-based topology optimization."""
