"""Principal components, from circuits on the purified covariance matrix."""
