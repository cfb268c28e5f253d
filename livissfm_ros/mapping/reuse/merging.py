"""Finished maps joined where they overlap, settled by the pose graph and then by bundle adjustment."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import blended, invert
from livissfm_ros.mapping.loops.pose_graph import Edge, PoseGraph
from livissfm_ros.mapping.map_result import Doubt, Loop, MapResult, Piece
from livissfm_ros.mapping.reuse.gazetteer import Gazetteer
from livissfm_ros.mapping.reuse.overlaps import Track, alike, find_tracks
from livissfm_ros.mapping.reuse.settling import settle
from livissfm_ros.mapping.reuse.visits import concatenated
from livissfm_ros.mapping.storage.frame_store import FrameStore

_DRIFT = np.repeat([2e-4, 5e-3], 3)  # radians and metres over a metre, growing with the root of the distance
_SLACK = 0.03  # of the path
_RIVAL_SHARE = 0.7
_APART = (
    "{name} does not overlap the first map in any place that was recognised, so it is written apart, in a frame of its "
    "own. Add a recording that passes through both."
)
_AMBIGUOUS = (
    "{name} fits look-alike places of the others equally well, so it is written apart, in a frame of its own. Add a "
    "recording that passes from it into a place that is like no other."
)


def merge_pieces(
    result: MapResult, store: FrameStore, names: list[str], folder: Path, progress: Callable[[str, int, int], None]
) -> MapResult:
    """For the result of `lined_up`. The first piece keeps its frame."""
    maps: list[Gazetteer] = []
    for number, piece in enumerate(result.pieces):
        progress("Reading places", number, len(names))
        pixel_m = maps[0].pixel_m if maps else 0.0
        maps.append(Gazetteer(replace(result, pieces=[piece]), store, folder / str(number), 1.0, pixel_m))
    graph, firsts = _graph(maps, result.loops), np.cumsum([0, *map(len, maps)]).tolist()
    pairs, tracks = list(combinations(range(len(maps)), 2)), []
    for done, (a, b) in enumerate(pairs):
        progress("Finding overlaps", done, len(pairs))
        tracks += [(a, b, track) for track in find_tracks(maps[a], maps[b])]
    ambiguous = _join(graph, maps, firsts, sorted(tracks, key=lambda entry: -entry[2].merit))
    stamps_ns = np.concatenate([each.middles_ns for each in maps]).tolist()
    loops = [
        Loop(stamps_ns[e.earlier], stamps_ns[e.later], "lidar")
        for e in graph.edges
        if e.source != "odometry" and e.trusted
    ]
    groups: dict[int, list[int]] = {}
    for number, first in enumerate(firsts[:-1]):
        groups.setdefault(graph.components[first], []).append(number)
    pieces, doubts = [], list(result.doubts)
    for group in groups.values():
        piece = concatenated([_corrected(maps[k], graph.poses[firsts[k] : firsts[k + 1]]) for k in group])
        piece = settle(piece, result, maps[0].sweeps, progress) if len(group) > 1 else piece
        start_ns, end_ns = piece.scans["stamp_ns"][[0, -1]].tolist()
        back = result.pieces[group[0]].trajectory.at_stamps(start_ns) @ invert(piece.trajectory.at_stamps(start_ns))
        pieces.append(piece.moved(back @ piece.trajectory.knot_poses(), result.rig))
        if group[0]:
            reason = _AMBIGUOUS if ambiguous.intersection(group) else _APART
            doubts.append(Doubt(start_ns, end_ns, reason.format(name=" with ".join(names[k] for k in group))))
    return replace(result, pieces=pieces, loops=result.loops + loops, doubts=doubts)


def _graph(maps: list[Gazetteer], loops: list[Loop]) -> PoseGraph:
    """Each map's places, held together along its path and across its own loops."""
    graph = PoseGraph()

    def rigid(earlier: int, later: int, pose: Array) -> Edge:
        motion = invert(graph.poses[earlier]) @ pose
        length_m = float(np.linalg.norm(motion[:3, 3])) + 0.1
        return Edge(earlier, later, motion, np.diag(_DRIFT**-2 / length_m), _SLACK * length_m)

    for each in maps:
        first = len(graph.poses)
        for number, pose in enumerate(each.poses, first):
            graph.add_place(pose, rigid(number - 1, number, pose) if number > first else None)
        for loop in (loop for loop in loops if loop.earlier_ns in each.stamps_ns):
            a, b = (first + int(np.argmin(np.abs(each.middles_ns - end))) for end in (loop.earlier_ns, loop.later_ns))
            graph.edges += [rigid(a, b, graph.poses[b])] * (a != b)
    return graph


def _join(graph: PoseGraph, maps: list[Gazetteer], firsts: list[int], tracks: list[tuple[int, int, Track]]) -> set[int]:
    """Enter the tracks, best first. Returns the maps that fitted in two ways."""

    def edges(a: int, b: int, track: Track) -> list[Edge]:
        return [
            Edge(firsts[a] + other, firsts[b] + own, overlap.earlier_from_later, overlap.information, 0.0, "lidar")
            for other, own, overlap in track.links
        ]

    def disputed(a: int, b: int, track: Track) -> bool:
        """Whether another track of about the same merit puts some of the same places elsewhere."""
        placed = {own: maps[a].poses[other] @ overlap.earlier_from_later for other, own, overlap in track.links}
        return any(
            own in placed
            and not alike(placed[own], maps[a].poses[other] @ overlap.earlier_from_later, maps[b].ranges_m[own] / 3)
            for c, d, rival in tracks
            if (c, d) == (a, b) and rival is not track and rival.merit > _RIVAL_SHARE * track.merit
            for other, own, overlap in rival.links
        )

    ambiguous: set[int] = set()
    for joining in (True, False):
        for a, b, track in tracks:
            apart = graph.components[firsts[a]] != graph.components[firsts[b]]
            if joining and apart and track.convincing and disputed(a, b, track):
                ambiguous |= {a, b}
            elif (apart and track.convincing) if joining else (not apart and track.merit > 0 and bool(track.links)):
                for edge in edges(a, b, track):
                    graph.add_loop(edge)
                graph.optimise()
                track.links = []
    return ambiguous


def _corrected(own: Gazetteer, poses: list[Array]) -> Piece:
    path = own.piece.trajectory
    changes = np.array(poses) @ invert(own.poses)
    return own.piece.moved(
        blended(path.seconds(own.middles_ns), changes, path.times, path.knot_poses()), own.result.rig
    )
