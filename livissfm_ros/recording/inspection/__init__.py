"""`livissfm inspect`."""
