"""Each paper's experiments, for reproduce.py."""
