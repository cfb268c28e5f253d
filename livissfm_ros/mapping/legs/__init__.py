"""A long recording cut into overlapping legs, which are tracked side by side and spliced into one path."""
