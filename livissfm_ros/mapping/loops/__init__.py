"""Place recognition, verification of loops, and the pose graph."""
