"""From one message to points, pixels, times and calibration."""
