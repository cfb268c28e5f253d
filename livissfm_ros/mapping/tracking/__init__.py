"""From each sweep and its images to the next knots of the trajectory."""
