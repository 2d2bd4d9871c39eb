"""The scheduler for variational circuits."""
