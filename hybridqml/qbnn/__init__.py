"""Binary neural networks, trained by Grover search."""
