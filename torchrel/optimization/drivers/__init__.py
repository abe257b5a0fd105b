"""The optimizers that solve a strategy's smooth subproblems."""
