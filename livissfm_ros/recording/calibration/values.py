"""Checked numbers, lenses and poses out of a parsed file. Every refusal names the file and the key."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from livissfm_ros.errors import InputError
from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.camera import Camera
from livissfm_ros.geometry.poses import make_pose
from livissfm_ros.recording.calibration.facts import View
from livissfm_ros.settings.documents import suggestion

_MAX_NUMBER = 1e12
_MAX_SIDE_PX = 65_535
_MAX_LEVER_ARM_M = 20.0
# Of the focal length. OpenCV's fisheye calibration fits a skew unless told not to, though no sensor has one.
_NO_SKEW, _MAX_SKEW = 1e-3, 1e-2
_ROUNDING = 0.03  # lets rotations through that were rounded to two decimals


class Values:
    """One level of keys in a file. It keeps track of those that were read."""

    def __init__(self, content: Any, source: str, prefix: str = "", outer: Values | None = None) -> None:
        self.source, self.prefix = source, prefix
        self.notes: list[str] = outer.notes if outer else []  # warnings about the file
        self._read: set[tuple[int, str]] = outer._read if outer else set()
        if not isinstance(content, dict):
            raise self.refuse("", "must hold keys and values. Check the indentation")
        self.content: dict[str, Any] = content

    def __contains__(self, key: str) -> bool:
        return self.content.get(key) is not None

    def refuse(self, key: str, problem: str) -> InputError:
        name = f"{self.prefix}{key}".rstrip(".")
        subject, stop = f"{name!r:.200} " if name else "it ", "" if problem[-1] in ".?" else "."
        return InputError(f"{self.source}: {subject}{problem}{stop}")

    def first_of(self, *keys: str) -> str:
        """The spelling that the file uses, or else the first."""
        return next((key for key in keys if key in self), keys[0])

    def only(self, known: Collection[str]) -> None:
        for key in self.content:
            if key not in known:
                raise self.refuse(key, f"is not a known key. {suggestion(key, known)}")

    def part(self, key: str) -> Values:
        return Values(self._required(key), self.source, f"{self.prefix}{key}.", self)

    def parts(self, key: str) -> list[Values]:
        entries = self._required(key) if key in self else []
        if not isinstance(entries, list):
            raise self.refuse(key, "must be a list. Begin each entry with '- ', as in '- topic:'")
        return [Values(entry, self.source, f"{self.prefix}{key}[{k}].", self) for k, entry in enumerate(entries)]

    def pass_over(self, *keys: str) -> None:
        """For keys that are understood, and add nothing to what was read."""
        self._read.update((id(self.content), key) for key in keys)

    def was_read(self, content: dict[str, Any], key: str) -> bool:
        return (id(content), key) in self._read

    def optional_part(self, key: str) -> Values:
        return self.part(key) if key in self else Values({}, self.source)

    def text(self, key: str, default: str | None = None) -> str:
        value = self._required(key) if default is None or key in self else default
        if not isinstance(value, str):
            raise self.refuse(key, "must be plain text")
        return value.strip()

    def choice(self, key: str, known: Collection[str]) -> str:
        value = self.text(key)
        if value.lower() not in known:
            raise self.refuse(key, f"is {value!r:.80}, which is not supported. Use one of: {', '.join(known)}")
        return value.lower()

    def number(self, key: str, default: float | None = None) -> float:
        return float(self.numbers(key, 1)[0]) if default is None or key in self else default

    def named(self, keys: str, default: float | None = None) -> list[float]:
        return [self.number(key, default) for key in keys.split()]

    def numbers(self, key: str, *counts: int) -> Array:
        """From a list, rows, a line of numbers or a matrix with `data`. With no `counts`, any length will do."""
        numbers = [self._number(key, word) for word in words_in(self._required(key))]
        if counts and len(numbers) not in counts:
            wanted = " or ".join(map(str, counts))
            raise self.refuse(key, f"has {len(numbers)} numbers and needs {wanted}. Decimals take a point")
        return np.array(numbers)

    def rotation(self, key: str, numbers: Array | None = None) -> Array:
        """The rotation nearest to nine numbers, row by row."""
        matrix = (self.numbers(key, 9) if numbers is None else numbers).reshape(3, 3)
        error = np.abs(matrix.T @ matrix - np.eye(3)).max()
        if error > _ROUNDING:
            raise self.refuse(key, "is not a rotation: its rows must be unit vectors at right angles. Check for a typo")
        if np.linalg.det(matrix) < 0:
            raise self.refuse(key, "is a reflection, not a rotation. Check the sign of each axis")
        left, _, right = np.linalg.svd(matrix)
        return matrix if error < 1e-12 else left @ right

    def translation(self, key: str, numbers: Array | None = None) -> Array:
        position = self.numbers(key, 3) if numbers is None else numbers
        if np.linalg.norm(position) > _MAX_LEVER_ARM_M:
            raise self.refuse(key, f"puts two sensors {np.linalg.norm(position):.0f} m apart. Give it in metres")
        return position

    def quaternion(self, key: str, xyzw: Array) -> Array:
        if abs(np.linalg.norm(xyzw) - 1) > _ROUNDING:
            raise self.refuse(key, "has a quaternion whose length is not 1. Check for a typo")
        return Rotation.from_quat(xyzw).as_matrix()

    def pose(self, key: str) -> Array:
        """From a 3x4 or 4x4 matrix, row by row."""
        rows = self.numbers(key, 12, 16).reshape(-1, 4)
        if len(rows) == 4 and np.abs(rows[3] - [0, 0, 0, 1]).max() > 1e-6:
            raise self.refuse(key, "must end in the row 0 0 0 1. It may be transposed")
        return make_pose(self.rotation(key, rows[:3, :3]), self.translation(key, rows[:3, 3]))

    def split_pose(self, rotation_key: str, translation_key: str) -> Array:
        return make_pose(self.rotation(rotation_key), self.translation(translation_key))

    def intrinsics(self, key: str, columns: int = 3) -> Array:
        """fx, fy, cx, cy of a camera or projection matrix."""
        matrix = self.numbers(key, 3 * columns).reshape(3, columns)
        if not matrix.any():
            raise self.refuse(key, "is all zero: the camera is uncalibrated. Calibrate it, or use --no-cameras")
        if matrix[1, 0] or matrix[2, :2].any() or abs(matrix[0, 1]) > _MAX_SKEW * abs(matrix[0, 0]):
            raise self.refuse(key, "must have the rows [fx 0 cx], [0 fy cy], [0 0 1]. It is transposed or has skew")
        if abs(matrix[0, 1]) > _NO_SKEW * abs(matrix[0, 0]) and not self.notes:
            self.notes.append(f"{self.source}: the skew of {matrix[0, 1]:.1f} px in '{key}' is taken to be zero.")
        return matrix[[0, 1, 0, 1], [0, 1, 2, 2]]

    def view(
        self,
        model: str,
        size: Array | Sequence[float] | None,
        intrinsics: Iterable[float],
        distortion: Iterable[float] = (),
        **details: Any,
    ) -> View:
        fx, fy, cx, cy = map(float, intrinsics)
        if size is not None and not all(side == int(side) and 0 < side <= _MAX_SIDE_PX for side in size):
            raise self.refuse("", f"has the image size {size[0]:g} x {size[1]:g}. Give whole pixels")
        width, height = (1, 1) if size is None else map(int, size)
        if 0 < min(fx, fy) < 5:
            raise self.refuse("", f"has a focal length of {min(fx, fy):g}. Give intrinsics in pixels")
        terms = tuple(map(float, distortion))
        # [0,12,0,3] for 0.12 and 0.3. Only a mirror parameter, which comes first, may be a whole number above 1.
        if all(term.is_integer() for term in terms) and any(abs(term) > 1 for term in terms[1:]):
            raise self.refuse("", "has a distortion of whole numbers, as decimal commas give. Write decimal points")
        try:
            lens = Camera(model, width, height, fx, fy, cx, cy, terms)
        except InputError as error:
            raise self.refuse("", f"has no usable lens. {error}") from None
        return View(lens, sized=size is not None, **details)

    def _required(self, key: str) -> Any:
        if key not in self:
            raise self.refuse(key, "is missing. Add it, or check its spelling and indentation")
        self.pass_over(key)
        return self.content[key]

    def _number(self, key: str, word: Any) -> float:
        try:
            number = math.nan if "_" in word else float(word)
        except (TypeError, ValueError):
            number = math.nan
        if not abs(number) < _MAX_NUMBER:
            raise self.refuse(key, f"holds {word!r:.40}, where a finite number such as 0.25 or 1e-3 is needed")
        return number


def words_in(value: Any) -> list[Any]:
    if isinstance(value, dict) and "data" in value:
        return words_in(value["data"])
    if isinstance(value, list):
        return [word for item in value for word in words_in(item)]
    return value.split() if isinstance(value, str) else [value]
