"""Scans to one clean cloud: moving things removed, points merged in tiles on disk."""
