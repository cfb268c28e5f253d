"""WGS 84: degrees north, degrees east and height, against metres east, north and up about an origin."""

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import make_pose

_RADIUS_M, _FLATTENING = 6378137.0, 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


def earth_centred(places: Array) -> Array:
    north, east, height = np.radians(places[..., 0]), np.radians(places[..., 1]), places[..., 2]
    radius = _RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(north) ** 2)
    level, axial = (radius + height) * np.cos(north), (radius * (1 - _ECCENTRICITY_SQUARED) + height) * np.sin(north)
    return np.stack([level * np.cos(east), level * np.sin(east), axial], axis=-1)


def earth_from_local(origin: Array) -> Array:
    """From east, north and up about a place, to earth-centred coordinates."""
    north, east = np.radians(origin[:2])
    up = np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    eastward = np.array([-np.sin(east), np.cos(east), 0.0])
    return make_pose(np.column_stack([eastward, np.cross(up, eastward), up]), earth_centred(origin))
