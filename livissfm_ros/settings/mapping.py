"""Settings of the mapper."""

from typing import Literal

from pydantic import Field

from livissfm_ros.settings.section import Section


class MappingSettings(Section):
    min_range_m: float = Field(0.0, ge=0, description="Nearer points are not registered. 0 takes it from the data.")
    max_range_m: float = Field(0.0, ge=0, description="Farther points are not registered. 0 takes it from the data.")
    image_size_px: int = Field(1280, ge=160, description="Larger images are reduced to this long side for features.")
    features: int = Field(1000, ge=50, le=10000, description="Features per image.")
    self_calibration: bool = Field(True, description="Refine each camera's clock offset, extrinsic and intrinsics.")
    adjustment: Literal["joint", "visual"] = Field(
        "joint", description="What bundle adjustment moves: everything, or only landmarks and calibration."
    )
    time_weight: Literal["as_described", "as_printed", "off"] = Field(
        "as_described", description="How a voxel's age weighs a scan's residuals in the final adjustment."
    )
    loop_closure: bool = Field(True, description="Recognise places, close loops and join pieces.")
