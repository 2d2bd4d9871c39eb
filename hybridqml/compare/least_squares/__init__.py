"""The race on a linear regression."""
