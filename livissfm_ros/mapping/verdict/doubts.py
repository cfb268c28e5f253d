"""Each cause for doubt, with when it applies and what to do, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.mapping.loops.atlas import Atlas
from livissfm_ros.mapping.map_result import Doubt, Piece
from livissfm_ros.mapping.tracking.stretch import rides, unknown_sweeps
from livissfm_ros.mapping.verdict.witness import joined_spans

_SAME_DOUBT_NS = 2 * 10**9
_STRAIN_M, _STRAIN = 0.1, 0.03
_MANY_LOST = 0.05

CONTRADICTED = (
    "Scans see through each other's points from {when}, so the path is probably wrong there and walls doubled. If "
    "much of the view was moving, it may be right: check the cloud. Otherwise leave that time out with --start or "
    "--end, or record it again more slowly and with more structure in view."
)
_UNKNOWN = (
    "The pose is unknown along some direction from {when}: the geometry is degenerate, as in a smooth tunnel or an "
    "open field, and no camera held it. The map is unreliable there and may be stretched or shortened. Use cameras, "
    "or keep some structure in view."
)
_RIDE = (
    "The rig was shut in a cabin from {when}. If that was a ride in a lift, the floors before and after it lie at one "
    "height in this map, as a LiDAR cannot feel the ride. Map them apart with --start and --end, or take the stairs."
)
_APART = (
    "The scans from {when} could not be joined to the map after a gap or lost tracking, and are written apart. Pass "
    "again through a place that is already mapped."
)
_STRAINED = (
    "Closing a loop moved the path by more than drift explains from {when}, so tracking slipped somewhere on that "
    "loop. Look for doubled walls; record again more slowly, or with cameras."
)
_LOST = (
    "Tracking kept failing from {when}, so the map has holes and may be bent there. Check whether the LiDAR was "
    "covered or moved very fast."
)


def worded(cause: str, spans: Sequence[tuple[int, int]], zero_ns: int) -> Iterator[Doubt]:
    """Times are told in seconds after `zero_ns`."""
    for start_ns, end_ns in joined_spans(list(spans), _SAME_DOUBT_NS):
        when = f"{(start_ns - zero_ns) * 1e-9:.1f} to {(end_ns - zero_ns) * 1e-9:.1f} s"
        yield Doubt(int(start_ns), int(end_ns), cause.format(when=when))


def doubts_in_tracking(sweeps: Array, objections: Sequence[tuple[int, int]], zero_ns: int) -> Iterator[Doubt]:
    """For the rows of a stretch or a piece."""
    in_cabins = [_span(run["stamp_ns"]) for run in rides(sweeps)]
    unknown = joined_spans(_moments(sweeps["stamp_ns"][unknown_sweeps(sweeps)]), _SAME_DOUBT_NS)
    yield from worded(_RIDE, in_cabins, zero_ns)
    yield from worded(_UNKNOWN, unknown, zero_ns)
    yield from worded(CONTRADICTED, objections, zero_ns)


def doubts_in_joining(pieces: Sequence[Piece], atlas: Atlas, zero_ns: int) -> Iterator[Doubt]:
    for piece in pieces[1:]:
        yield from worded(_APART, [_span(piece.scans["stamp_ns"])], zero_ns)
    # Loops spread an error evenly, which mends drift but only hides a slip.
    graph, origin_ns = atlas.graph, pieces[0].trajectory.origin_ns
    strained = [
        _span(origin_ns + np.array([round(atlas.entries[end].time * 1e9) for end in (edge.earlier, edge.later)]))
        for edge in graph.edges
        if edge.source == "odometry"
        and graph.disagreement(edge)[0] > _STRAIN_M + _STRAIN * np.linalg.norm(edge.earlier_from_later[:3, 3])
    ]
    yield from worded(_STRAINED, strained, zero_ns)


def doubts_in_losses(lost_ns: Array, scans: int, zero_ns: int) -> Iterator[Doubt]:
    if len(lost_ns) > _MANY_LOST * scans:
        yield from worded(_LOST, _moments(lost_ns), zero_ns)


def _span(stamps_ns: Array) -> tuple[int, int]:
    return int(stamps_ns[0]), int(stamps_ns[-1])


def _moments(stamps_ns: Array) -> list[tuple[int, int]]:
    return [(stamp_ns, stamp_ns) for stamp_ns in stamps_ns.tolist()]
