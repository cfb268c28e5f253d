"""The rounds of the final adjustment, over all pieces."""

from collections.abc import Callable, Sequence

from livissfm_ros.mapping.adjustment.key_sweeps import LONG_SWEEPS
from livissfm_ros.mapping.adjustment.long_piece import adjust_long_piece
from livissfm_ros.mapping.adjustment.whole_piece import Read, adjust_piece, blurs, drop_outliers, load_sweeps
from livissfm_ros.mapping.assembly import Assembly
from livissfm_ros.mapping.state import State
from livissfm_ros.settings.mapping import MappingSettings
from livissfm_ros.tasks import Workers


def adjust_pieces(
    state: State,
    pieces: Sequence[Assembly],
    read: Read,
    settings: MappingSettings,
    workers: Workers,
    progress: Callable[[int, int], None],
) -> None:
    """From the round that the state has reached. Whenever `progress` is called, the state is fit for a checkpoint."""
    rounds = [(piece, blur) for piece in pieces for blur in ([0.0] if _is_long(piece) else blurs(piece))]
    loaded, sweeps = None, []
    for piece, blur in rounds[state.rounds :]:
        progress(state.rounds, len(rounds))
        believed = state.believed if settings.self_calibration and piece is pieces[0] else None
        if _is_long(piece):
            state.rig = adjust_long_piece(piece, read, state.rig, believed, settings, workers, progress)
        else:
            if piece is not loaded:
                loaded, sweeps = piece, load_sweeps(piece, read)
            state.rig = adjust_piece(piece, sweeps, blur, state.rig, believed, settings)
            if not blur:
                drop_outliers(piece, state.rig)
        state.rounds += 1
    progress(len(rounds), len(rounds))


def _is_long(piece: Assembly) -> bool:
    return len(piece.sweeps) > LONG_SWEEPS
