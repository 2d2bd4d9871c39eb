"""Molecules, graphs and the other variational problems that the commands take."""
