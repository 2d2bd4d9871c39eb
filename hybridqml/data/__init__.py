"""Bundled data sets. The command's table reader lives here too, and is not public."""

from hybridqml.data.bundled import NAMES, load

__all__ = ["NAMES", "load"]
