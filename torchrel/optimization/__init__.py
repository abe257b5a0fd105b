"""The cheapest design that meets its targets: the call, its state and its checkpoints."""
