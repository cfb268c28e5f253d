"""Points, lines, plane patches and text as serialised `MarkerArray` messages."""

import struct
from typing import Any, NamedTuple

import cv2
import numpy as np
from geometry_msgs.msg import Point
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.lidar.voxel_map import Planes

_TWO_TRIANGLES = np.array([(-1, -1), (1, -1), (1, 1), (-1, -1), (1, 1), (-1, 1)])
_PYRAMID = np.array([(0, 0, 0), (-0.6, -0.4, 1), (0.6, -0.4, 1), (0.6, 0.4, 1), (-0.6, 0.4, 1)])
_PYRAMID_EDGES = [0, 1, 0, 2, 0, 3, 0, 4, 1, 2, 2, 3, 3, 4, 4, 1]
_PLACEHOLDER = (1.1e101, 2.2e102, 3.3e103)


class Drawing(NamedTuple):
    """A marker with its points and their colours kept apart, as arrays."""

    marker: Marker
    points: Array
    rgba: Array


def voxel_markers(frame: str, planes: Planes, budget: int) -> bytes:
    """The largest planes, each a rectangle in a colour of its own."""
    rows = np.argsort(-planes.spreads[:, 0] * planes.spreads[:, 1], kind="stable")[:budget]
    centres = planes.centres[rows]
    # A uniform stretch reaches the root of three standard deviations to each side.
    half_sides = planes.axes[rows, :, :2] * np.sqrt(3) * planes.spreads[rows, None, :2]
    corners = centres[:, None] + np.einsum("ck,nik->nci", _TWO_TRIANGLES, half_sides)
    hues = np.floor(centres / planes.sizes[rows, None]) @ (137.5, 222.5 / 3, 47.0) % 360  # neighbours differ
    colours = np.zeros((len(rows), 4), np.float32)
    if len(rows):
        hsv = np.column_stack([hues, np.full((len(rows), 2), (0.6, 0.95))]).astype(np.float32)
        colours = cv2.cvtColor(cv2.cvtColor(hsv[None], cv2.COLOR_HSV2RGB), cv2.COLOR_RGB2RGBA)[0]
    return _alone(drawing(frame, "voxels", Marker.TRIANGLE_LIST, 1.0, corners, np.repeat(colours, 6, axis=0)))


def camera_markers(frame: str, map_from_cameras: Array, size_m: float) -> bytes:
    corners = np.einsum("nij,cj->nci", map_from_cameras[:, :3, :3], size_m * _PYRAMID[_PYRAMID_EDGES])
    corners += map_from_cameras[:, None, :3, 3]
    return _alone(drawing(frame, "cameras", Marker.LINE_LIST, size_m / 20, corners, (1.0, 0.6, 0.1)))


def loop_markers(frame: str, ends: Array, width_m: float) -> bytes:
    """`ends` holds two positions for each loop."""
    return _alone(drawing(frame, "loops", Marker.LINE_LIST, width_m, ends, (0.9, 0.3, 1.0)))


def text_markers(frame: str, text: str, position: Array, height_m: float) -> MarkerArray:
    """One line on a dark plate, without which it is lost among the dots of a street."""
    letters = Marker(ns="caption", type=Marker.TEXT_VIEW_FACING, text=text)
    letters.color = ColorRGBA(r=1.0, g=0.6, b=0.1, a=1.0)
    letters.scale.x, letters.scale.z = height_m / 3, height_m  # x is the width of a space
    # RViz draws a point as a rectangle that faces the viewer, upright along the marker's y.
    plate = Marker(ns="plate", type=Marker.POINTS, points=[Point()], color=ColorRGBA(r=0.09, g=0.1, b=0.12, a=1.0))
    plate.pose.orientation.x = plate.pose.orientation.w = 0.5**0.5
    plate.scale.x, plate.scale.y = (0.45 * len(text) + 1) * height_m, 1.8 * height_m
    for marker, drop_m in ((letters, 0.0), (plate, height_m / 3)):  # seen from above, lower is behind
        marker.header.frame_id, marker.frame_locked = frame, True
        marker.action = Marker.ADD if text else Marker.DELETE
        marker.pose.position = Point(**dict(zip("xyz", (position - (0, 0, drop_m)).tolist())))
        marker.lifetime.sec = 10  # it must not outlive the node
    return MarkerArray(markers=[letters, plate])


def no_markers(frame: str) -> MarkerArray:
    marker = Marker(action=Marker.DELETEALL)
    marker.header.frame_id = frame
    return MarkerArray(markers=[marker])


def drawing(
    frame: str, name: str, kind: int, scale: float, points: Array, colour: Array | tuple[float, ...], number: int = 0
) -> Drawing:
    """It replaces the last of its name and number. `colour` is RGB for all, or RGBA for each point."""
    rgb, rgba = (colour, np.zeros((0, 4))) if isinstance(colour, tuple) else ((1.0, 1.0, 1.0), colour)
    marker = Marker(ns=name, id=number, type=kind, color=ColorRGBA(r=rgb[0], g=rgb[1], b=rgb[2], a=1.0))
    marker.header.frame_id = frame
    marker.scale.x = marker.scale.y = marker.scale.z = float(scale)
    if len(points):
        marker.points = [Point(**dict(zip("xyz", _PLACEHOLDER)))]
    else:
        marker.action = Marker.DELETE  # RViz shows an empty list as an error
    return Drawing(marker, np.ascontiguousarray(points, float).reshape(-1, 3), np.ascontiguousarray(rgba, np.float32))


def serialise(drawings: list[Drawing]) -> bytes:
    """Splice the arrays into the serialised markers: a Python object for each vertex would take seconds.

    A point takes 24 bytes and a colour 16, so whatever follows them stays aligned.
    """
    skeleton = serialize_message(MarkerArray(markers=[each.marker for each in drawings]))
    before, *others = skeleton.split(struct.pack("=3d", *_PLACEHOLDER))
    parts: list[Any] = []
    for (_, points, rgba), after in zip((each for each in drawings if len(each.points)), others, strict=True):
        # The number of points is followed by four bytes of padding, or else preceded by `frame_locked`, which is 0.
        count_at = len(before) - (8 if before[-8:-4] == struct.pack("=I", 1) else 4)
        parts += [before[:count_at], struct.pack("=I", len(points)), before[count_at + 4 :], points.ravel().data]
        parts += [struct.pack("=I", len(rgba)), rgba.ravel().data]
        before = after[4:]
    return b"".join([*parts, before])


def _alone(only: Drawing) -> bytes:
    return serialise([only]) if len(only.points) else serialize_message(no_markers(only.marker.header.frame_id))
