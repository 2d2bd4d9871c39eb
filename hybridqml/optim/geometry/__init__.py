"""A user's circuit as a state that moves with its weights: its gates, overlaps and metric."""
