"""Fair comparisons of the schedulers with tuned classical baselines."""
