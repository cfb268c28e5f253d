"""The frame that results are written in: the first pose, level, or on the earth."""
