"""Pictures of real materials and things, drawn here so that no image file is needed. Each repeats at its edges."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from livissfm_ros.geometry.arrays import Array

SIDE = 512
_WHITE, _INK = (245, 245, 240), (35, 35, 40)
_BRIGHT = [(200, 45, 40), (35, 80, 160), (235, 190, 50), (50, 125, 85), (225, 220, 205), (60, 55, 60), (215, 115, 45)]
Random = np.random.Generator


def _filled(rgb: Any) -> Array:
    return np.full((SIDE, SIDE, 3), rgb, np.float32)


def _mottle(random: Random, rows: int, columns: int, depth: float) -> Array:
    """Factors about 1 that vary this many times down and across."""
    coarse = np.tile(random.normal(1, depth, (rows, columns)).astype(np.float32), (3, 3))
    return cv2.resize(coarse, (3 * SIDE, 3 * SIDE), interpolation=cv2.INTER_CUBIC)[SIDE:-SIDE, SIDE:-SIDE, None]


def _courses(random: Random, rows: int, length: int, rgb: Any, joint: Any, joint_px: int, staggered: bool) -> Array:
    """Rows of bricks or boards, each in a shade of its own."""
    picture, height = _filled(joint), SIDE // rows
    for number, row in enumerate(np.split(picture, rows)):
        for start in range(0, SIDE, length):
            shade = random.normal(1, 0.11) * random.normal(1, 0.02, 3)
            row[: height - joint_px, start : start + length - joint_px] = shade * rgb
        row[:] = np.roll(row, random.integers(SIDE) if staggered else number * length // 2, axis=1)
    return picture


def _floorboards(random: Random) -> Array:
    return _courses(random, 16, 256, (186, 138, 88), (70, 48, 30), 2, True) * _mottle(random, 200, 10, 0.045)


def _brick(random: Random) -> Array:
    return _courses(random, 16, 64, (165, 78, 55), (200, 192, 178), 4, False) * _mottle(random, 90, 90, 0.04)


def _plaster(random: Random) -> Array:
    return _filled(245) * _mottle(random, 6, 6, 0.006)


def _wood(random: Random) -> Array:
    return _filled((150, 102, 62)) * _mottle(random, 70, 4, 0.07)


def _cloth(random: Random) -> Array:
    return _filled(225) * _mottle(random, 128, 128, 0.04)


def _leaves(random: Random) -> Array:
    return _filled((62, 125, 58)) * _mottle(random, 24, 24, 0.3)


def _rug(random: Random) -> Array:
    picture = _filled((150, 40, 45))
    for inset, rgb in ((0, (35, 50, 95)), (44, (225, 205, 165))):
        cv2.rectangle(picture, (inset, inset), (SIDE - inset, SIDE - inset), rgb, 70 if not inset else 16)
    for reach, rgb in ((170, (225, 205, 165)), (140, (35, 50, 95)), (85, (215, 150, 60)), (40, (150, 40, 45))):
        cv2.fillConvexPoly(picture, SIDE // 2 + reach * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)], np.int32), rgb)
    return picture * _mottle(random, 128, 128, 0.04)


def _books(random: Random) -> Array:
    picture = _filled((48, 34, 26))
    for shelf in np.split(picture[2:], 5):
        shelf[-10:], left = (150, 102, 62), 14
        while left < SIDE - 40:
            width, top = random.integers(10, 30), random.integers(10, 40)
            shelf[top:-10, left : left + width] = np.multiply(random.choice(_BRIGHT), random.uniform(0.7, 1.1))
            shelf[top + 10 : top + 15, left + 2 : left + width - 2] = (220, 205, 160)
            left += width + random.choice([1, 1, 1, 1, 25])
    picture[:, :12] = picture[:, -12:] = (150, 102, 62)
    return picture


def _framed(picture: Array, rgb: Any) -> Array:
    return cv2.rectangle(picture, (0, 0), (SIDE - 1, SIDE - 1), rgb, 36)


def _hills(random: Random, sky: Any, land: list[Any]) -> Array:
    picture = _filled(0) + np.linspace(sky, (250, 235, 205), SIDE, dtype=np.float32)[:, None]
    cv2.circle(picture, (int(random.integers(120, 400)), 130), 48, (255, 240, 170), -1)
    for number, rgb in enumerate(land):
        ridge = np.column_stack([np.linspace(0, SIDE, 9), 240 + 85 * number + random.normal(0, 34, 9)])
        cv2.fillPoly(picture, [np.vstack([ridge, (SIDE, SIDE), (0, SIDE)]).astype(np.int32)], rgb)
    return picture


def _sunset(random: Random) -> Array:
    return _framed(_hills(random, (230, 90, 50), [(150, 75, 105), (85, 50, 95), (35, 35, 65)]), _INK)


def _window(random: Random) -> Array:
    picture = _hills(random, (95, 160, 235), [(130, 160, 185), (95, 150, 90), (60, 115, 60)])
    picture[:, 248:264] = picture[180:194] = _WHITE
    return _framed(picture, _WHITE)


def _abstract(random: Random) -> Array:
    picture = _filled(_WHITE)
    for number in range(9):
        corner = random.integers(0, 6, 2) * 75
        box = corner.tolist(), (corner + random.integers(1, 4, 2) * 75).tolist()
        cv2.rectangle(picture, *box, _BRIGHT[number % 3] if number % 4 else _WHITE, -1)
        cv2.rectangle(picture, *box, _INK, 9)
    return _framed(picture, _INK)


def _door(random: Random) -> Array:
    picture = _filled((55, 95, 130))
    for top, bottom in ((45, 240), (290, 470)):
        for left in (70, 280):
            cv2.rectangle(picture, (left, top), (left + 160, bottom), (35, 65, 95), 9)
    cv2.rectangle(picture, (400, 260), (475, 270), (220, 200, 130), -1)
    return _framed(picture, _WHITE)


def _sign(text: str, rgb: Any) -> Array:
    (width, height), _ = cv2.getTextSize(text, cv2.FONT_HERSHEY_DUPLEX, 4, 12)
    board = np.full((2 * height, width + height, 3), rgb, np.uint8)
    cv2.putText(board, text, (height // 2, 3 * height // 2), cv2.FONT_HERSHEY_DUPLEX, 4, _WHITE, 12, cv2.LINE_AA)
    return cv2.resize(board, (SIDE, SIDE)).astype(np.float32)


MATERIALS: dict[str, Callable[[Random], Array]] = {
    "floorboards": _floorboards,
    "brick": _brick,
    "plaster": _plaster,
    "wood": _wood,
    "cloth": _cloth,
    "leaves": _leaves,
    "rug": _rug,
    "books": _books,
    "sunset": _sunset,
    "window": _window,
    "abstract": _abstract,
    "door": _door,
    "exit": lambda _: _sign("EXIT", (25, 140, 70)),
    "studio": lambda _: _sign("STUDIO 3", (30, 45, 80)),
}
