"""The frame of the results. Changing it does not need mapping again."""

from typing import Literal

from pydantic import Field

from livissfm_ros.settings.section import Section


class OutputSettings(Section):
    frame: Literal["first", "level", "earth"] = Field(
        "first", description="The map's frame: the LiDAR's first pose, that with z up, or east, north and up by GNSS."
    )
