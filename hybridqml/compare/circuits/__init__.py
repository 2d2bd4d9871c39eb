"""The race on a variational circuit."""
