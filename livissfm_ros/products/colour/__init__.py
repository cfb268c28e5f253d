"""Colour from the images that really see a point."""
