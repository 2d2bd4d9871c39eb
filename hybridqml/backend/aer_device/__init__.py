"""The device for users' own circuits: one Aer job for all rows of angles of one shape."""
