"""LiDAR and camera recordings to coloured 3D maps, with no IMU."""
