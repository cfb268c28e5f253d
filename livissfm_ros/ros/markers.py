"""Plane patches, cameras and loops as serialised `MarkerArray` messages."""

import struct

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
    marker = _marker(frame, "voxels", Marker.TRIANGLE_LIST, 1.0, (1.0, 1.0, 1.0))
    return _serialise(marker, corners.reshape(-1, 3), np.repeat(colours, 6, axis=0))


def camera_markers(frame: str, map_from_cameras: Array, size_m: float) -> bytes:
    corners = np.einsum("nij,cj->nci", map_from_cameras[:, :3, :3], size_m * _PYRAMID[_PYRAMID_EDGES])
    marker = _marker(frame, "cameras", Marker.LINE_LIST, size_m / 20, (1.0, 0.6, 0.1))
    return _serialise(marker, (corners + map_from_cameras[:, None, :3, 3]).reshape(-1, 3))


def loop_markers(frame: str, ends: Array, width_m: float) -> bytes:
    """`ends` holds two positions for each loop."""
    return _serialise(_marker(frame, "loops", Marker.LINE_LIST, width_m, (1.0, 0.1, 0.2)), ends.reshape(-1, 3))


def no_markers(frame: str) -> MarkerArray:
    marker = Marker(action=Marker.DELETEALL)
    marker.header.frame_id = frame
    return MarkerArray(markers=[marker])


def _marker(frame: str, name: str, kind: int, scale: float, rgb: tuple[float, float, float]) -> Marker:
    """Always the same name and number, so that it replaces the last one."""
    marker = Marker(ns=name, type=kind, frame_locked=False, color=ColorRGBA(r=rgb[0], g=rgb[1], b=rgb[2], a=1.0))
    marker.header.frame_id = frame
    marker.scale.x = marker.scale.y = marker.scale.z = float(scale)
    return marker


def _serialise(marker: Marker, points: Array, colours: Array | None = None) -> bytes:
    """Splice the arrays into the serialised marker: a Python object for each vertex would take seconds.

    A point takes 24 bytes and a colour 16, so whatever follows them stays aligned.
    """
    if not len(points):
        return serialize_message(no_markers(marker.header.frame_id))  # RViz shows an empty list as an error
    marker.points = [Point(**dict(zip("xyz", _PLACEHOLDER)))]
    before, after = serialize_message(MarkerArray(markers=[marker])).split(struct.pack("=3d", *_PLACEHOLDER))
    # The number of points is followed by four bytes of padding, or else preceded by `frame_locked`, which is 0.
    count_at = len(before) - (8 if before[-8:-4] == struct.pack("=I", 1) else 4)
    start = before[:count_at] + struct.pack("=I", len(points)) + before[count_at + 4 :]
    rgba = np.ascontiguousarray(() if colours is None else colours, np.float32)
    vertices = np.ascontiguousarray(points, float)
    return b"".join([start, vertices.data, struct.pack("=I", len(rgba)), rgba.data, after[4:]])
