"""Training problems, and the learning-rate schedulers that measure them."""
