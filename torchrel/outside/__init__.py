"""Models that torch cannot see into: black boxes, outside programs, executors and the journal."""
