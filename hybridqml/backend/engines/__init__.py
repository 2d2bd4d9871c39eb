"""The places where a program runs. Each draws its own shots, and may have its own gradient."""
