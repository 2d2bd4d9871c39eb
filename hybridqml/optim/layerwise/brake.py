"""A name that released pickles hold."""


class Brake:
    """A part of version 1's `Memory`, which drops it on loading."""
