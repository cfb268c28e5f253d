"""Worlds with exact truth, recorded as ROS 2 bags, for the demo, tests and benchmarks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from livissfm_ros.simulation.recorder import derive, record
    from livissfm_ros.simulation.truth import Truth

__all__ = ["Truth", "derive", "record"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{'truth' if name == 'Truth' else 'recorder'}"), name)
