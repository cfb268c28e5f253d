"""A recording in, a folder of results out."""

from livissfm_ros.products.job import Job

__all__ = ["Job"]
