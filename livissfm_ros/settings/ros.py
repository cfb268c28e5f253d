"""Settings of the ROS nodes. None of them changes the map."""

from typing import Literal

from pydantic import Field, model_validator

from livissfm_ros.settings.section import Section

_FRAME = r"^[^/\s]\S*$"  # tf2 refuses a leading slash


class RosSettings(Section):
    map_frame: str = Field("map", pattern=_FRAME, description="Frame of the map. It jumps when a loop closes.")
    odom_frame: str = Field("odom", pattern=_FRAME, description="Smooth frame: the robot's own if it has one.")
    base_frame: str = Field("base_link", pattern=_FRAME, description="The robot's body, if TF joins it to the LiDAR.")
    publish_tf: bool = Field(True, description="Publish whichever of map -> odom -> body nobody else does.")
    display_points: int = Field(1_000_000, ge=1000, description="Most points on the `map` topic and in the view.")
    display_voxels: int = Field(50_000, ge=100, description="Most patches on the `voxels` topic.")
    lidar_up: Literal["auto", "+x", "-x", "+y", "-y", "+z", "-z"] = Field(
        "auto", description="The LiDAR's axis that points most nearly up, if the view is not level."
    )
    discovery_s: float = Field(3.0, ge=0, description="Live: how long to wait for further sensors to appear.")

    @property
    def level_frame(self) -> str:
        """The map, turned so that z is up."""
        return f"{self.map_frame}_level"

    @property
    def view_frame(self) -> str:
        """Level, and where RViz looks."""
        return f"{self.map_frame}_view"

    @model_validator(mode="after")
    def _frames_differ(self) -> "RosSettings":
        if len({self.map_frame, self.odom_frame, self.base_frame}) < 3:
            raise ValueError("map_frame, odom_frame and base_frame must be three different frames")
        return self
