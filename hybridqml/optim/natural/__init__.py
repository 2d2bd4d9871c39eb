"""The quantum natural gradient, and training on a budget of shots."""
