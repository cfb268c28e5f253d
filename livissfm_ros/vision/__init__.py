"""Features, matching, landmarks and camera poses."""
