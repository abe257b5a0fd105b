"""The statement of a problem: variables, models, system events and targets."""
