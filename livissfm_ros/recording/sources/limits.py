"""Limits on what a recording may declare, well above real data, so that a damaged one cannot exhaust memory."""

MAX_POINTS_PER_SCAN = 10_000_000
MAX_PIXELS_PER_IMAGE = 100_000_000
MAX_UNPACKED_BYTES = 2**30  # of a compressed message, or a chunk of a damaged bag
MAX_METADATA_BYTES = 2**24
