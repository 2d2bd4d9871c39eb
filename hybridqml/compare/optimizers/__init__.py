"""The race of optimizers on a budget of shots."""
