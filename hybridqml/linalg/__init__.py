"""Embedding, clock planning, HHL, read-out and least squares."""
