"""The voxel map, point-to-Gaussian registration and deskewing."""
