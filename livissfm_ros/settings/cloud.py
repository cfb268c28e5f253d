"""Settings of the fused cloud. Changing them does not change the trajectory."""

from typing import Literal

from pydantic import Field

from livissfm_ros.settings.section import Section


class CloudSettings(Section):
    resolution_m: float = Field(
        0.0, ge=0, le=10, description="Points in one cube of this size become one. 0 takes it from the data."
    )
    every_point: bool = Field(False, description="Keep the returns raw: merge, thin and drop as phantoms none.")
    remove_moving: bool = Field(True, description="Remove the trails of moving people and vehicles.")
    thin_surfaces: bool = Field(True, description="Move returns onto the surface that the many round them show.")
    remove_phantoms: bool = Field(True, description="Remove reflections, mixed returns at edges, dust, rain and fog.")
    color: Literal["visible", "time_closest", "none"] = Field(
        "visible", description="Colour from the best images that see a point, from the time-closest image, or not."
    )

    @property
    def without_phantoms(self) -> bool:
        return self.remove_phantoms and not self.every_point
