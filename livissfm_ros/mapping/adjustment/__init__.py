"""Least squares over the trajectory, with planes, landmarks and calibration."""
