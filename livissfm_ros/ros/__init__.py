"""The bag reader node, the mapping node and message conversion."""
