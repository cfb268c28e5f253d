"""HTML in which every plain string is text, so that a name from a bag can never become markup."""

import base64
from collections.abc import Iterable
from html import escape

import cv2

from livissfm_ros.geometry.arrays import Array


class Markup(str):
    """HTML that is safe as it stands."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """In attribute names, `_` stands for `-`, and is dropped from the end."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"' for key, value in attributes.items()
    )
    if name in ("img", "input", "meta", "link"):
        return Markup(f"<{name}{written}>")
    content = "".join(child if isinstance(child, Markup) else escape(str(child)) for child in children)
    return Markup(f"<{name}{written}>{content}</{name}>")


def table(heading: Iterable[object], rows: Iterable[Iterable[object]]) -> Markup:
    lines = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("table", tag("tr", *(tag("th", cell) for cell in heading)), *lines)


def jpeg_address(rgb: Array) -> str:
    encoded = cv2.imencode(".jpg", cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR), [cv2.IMWRITE_JPEG_QUALITY, 85])[1]
    return "data:image/jpeg;base64," + base64.b64encode(encoded.tobytes()).decode()
