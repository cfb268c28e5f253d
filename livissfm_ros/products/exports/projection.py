"""A map's points in a coordinate system of the earth, if it has a place there."""

from collections.abc import Callable
from typing import Any

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.earth import earth_from_local
from livissfm_ros.geometry.poses import transform
from livissfm_ros.products.finished_map import FinishedMap

_EARTH_CENTRED = "EPSG:4978"


def projection(finished: FinishedMap) -> tuple[Any, Callable[[Array], Array]]:
    """pyproj's system, or None, and what takes points there. Heights stay above the WGS 84 ellipsoid."""
    if not (place := finished.report.get("georeference")):
        if finished.crs:
            raise InputError("This map has no place on the earth, so it takes no --crs. Run it with --frame earth.")
        return None, lambda points: points.astype(float)
    try:
        import pyproj
    except ImportError:
        raise InputError(
            "A map on the earth needs the package's `earth` extra to be exported: pip install pyproj"
        ) from None
    origin = np.array([place["latitude_deg"], place["longitude_deg"], place["height_m"]])
    name = finished.crs or f"EPSG:{(32601 if origin[0] >= 0 else 32701) + int((origin[1] + 180) // 6) % 60}"
    try:
        crs = pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        raise InputError(f"'{name}' is no coordinate system that PROJ knows. Give one such as EPSG:25832.") from None
    if not crs.is_projected or crs.is_compound or crs.axis_info[0].unit_name != "metre":
        raise InputError(
            f"{name} is not a plain map projection in metres. Give one such as EPSG:25832, or none for UTM."
        )
    transformer = pyproj.Transformer.from_crs(_EARTH_CENTRED, crs.to_3d(), always_xy=True)

    def project(points: Array) -> Array:
        return np.column_stack(transformer.transform(*transform(earth_from_local(origin), points.astype(float)).T))

    if not np.isfinite(project(np.zeros((1, 3)))).all():
        raise InputError(f"The map lies outside the area of {name}. Give another --crs, or none for UTM.")
    return crs, project
