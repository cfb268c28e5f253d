"""Fusion and colour, exports, the report and the output folder."""
