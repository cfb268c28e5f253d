"""The picture that RViz shows: level, open from above, and sent piece by piece."""
