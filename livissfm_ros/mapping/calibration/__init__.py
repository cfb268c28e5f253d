"""Checking and mending the cameras' calibration against the LiDAR."""
