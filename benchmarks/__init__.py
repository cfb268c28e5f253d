"""Accuracy, speed and memory of the product and its peers. Run `python -m benchmarks --help`."""
