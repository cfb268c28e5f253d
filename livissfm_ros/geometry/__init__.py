"""Poses, the trajectory over time and camera models."""
