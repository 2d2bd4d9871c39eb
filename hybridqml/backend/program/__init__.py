"""A tape as a shape, a table of angles and a read-out. Nothing here runs a circuit."""
