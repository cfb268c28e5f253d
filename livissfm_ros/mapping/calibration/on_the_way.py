"""The cameras' calibration refined while the recording is tracked, each time that it has doubled in length."""

from dataclasses import replace

from livissfm_ros.mapping.adjustment.calibration import cameras_moved, reveals_calibration
from livissfm_ros.mapping.adjustment.whole_piece import adjust_piece, follow_clocks, load_sweeps
from livissfm_ros.mapping.assembly import assemble
from livissfm_ros.mapping.state import State
from livissfm_ros.mapping.storage.prepared import PreparedFrames
from livissfm_ros.settings.mapping import MappingSettings


def refine_cameras(state: State, frames: PreparedFrames, settings: MappingSettings) -> None:
    """Matches that a wrong calibration has guided go on to support it, so it is refined early, until it rests."""
    piece, before = assemble(state.odometry.stretches, state.atlas)[0], state.rig
    if not reveals_calibration(piece.trajectory):
        state.calibration_rests = True
    elif state.calibration_rests:
        state.rig = follow_clocks(piece, before)
    else:
        sweeps, rig = load_sweeps(piece, frames.sweeps), before
        for blur in (1.0, 0.0):
            rig = adjust_piece(piece, sweeps, blur, rig, state.believed, settings)
        state.rig, state.calibration_rests = replace(before, cameras=rig.cameras), not cameras_moved(before, rig)
    state.next_calibration = 2 * state.next_scan
    state.rigs.append((state.next_scan, state.rig))
