"""What the mapper keeps on disk: frames, its checkpoint and its result."""
