"""Where two finished maps overlap, found with no hint.

One place that fits may be a look-alike. So each find is followed along the path, both ways, and counts by how much of
what must then overlap really does.
"""

from dataclasses import dataclass, field

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.mapping.loops.verification import Overlap
from livissfm_ros.mapping.reuse.gazetteer import Gazetteer

_THOROUGH, _CANDIDATES = 6, 3  # so many of the likeliest places are tried against several, to find any twins
_NEAR, _AT_HAND = 1.0, 0.55  # in scene distances: where places may overlap, and where they must
_PATIENCE = 2
_SAME_TIME_NS = 60 * 10**9
_CHANCE, _REFUSAL, _ENOUGH = 0.27, 0.3, 0.3  # details agree so well by chance; the cost of a refusal; the least merit


@dataclass
class Track:
    """Consecutive places of one map, each measured against one of the other's."""

    links: list[tuple[int, int, Overlap]] = field(default_factory=list)  # the other's place, and its own
    refusals: int = 0
    agreements: list[float] = field(default_factory=list)  # of the details, at each link

    @property
    def merit(self) -> float:
        return sum(self.agreements) - _CHANCE * len(self.agreements) - _REFUSAL * self.refusals

    @property
    def convincing(self) -> bool:
        return bool(self.links) and self.merit >= _ENOUGH and self.refusals <= len(self.links) / 3


def find_tracks(known: Gazetteer, new: Gazetteer) -> list[Track]:
    """Best first."""
    likenesses = np.array([known.likenesses(plan) for plan in new.signatures])
    order = np.argsort(-likenesses.max(1), kind="stable").tolist()
    # Parts of one recording meet where their stamps do.
    apart_ns = np.abs(new.result.recorded_ns(new.middles_ns)[:, None] - known.result.recorded_ns(known.middles_ns))
    pairs = [divmod(int(row), len(known)) for row in np.argsort(apart_ns, axis=None, kind="stable")[:_CANDIDATES]]
    pairs = [pair for pair in pairs if apart_ns[pair] < _SAME_TIME_NS]
    for rank, own in enumerate(order):
        pairs += [(own, other) for other in np.argsort(-likenesses[own])[: _CANDIDATES if rank < _THOROUGH else 1]]
    tracks: list[Track] = []
    placed: dict[int, list[Array]] = {}
    for own, other in pairs:
        if own in placed and own not in order[:_THOROUGH]:
            continue
        for pose, overlap in known.recognise(new.load(own), int(other)):
            if not any(alike(pose, earlier, new.ranges_m[own] / 10) for earlier in placed.get(own, ())):
                tracks.append(_follow(known, new, (int(other), own, overlap)))
                for a, b, measured in tracks[-1].links:
                    placed.setdefault(b, []).append(known.poses[a] @ measured.earlier_from_later)
                    tracks[-1].agreements.append(known.agreement(new.load(b), placed[b][-1]))
    return sorted(tracks, key=lambda track: -track.merit)


def alike(one: Array, other: Array, within_m: float) -> bool:
    between = invert(one) @ other
    return bool(np.linalg.norm(between[:3, 3]) < within_m and angle_of(between) < np.radians(10))


def _follow(known: Gazetteer, new: Gazetteer, seed: tuple[int, int, Overlap]) -> Track:
    track = Track([seed])
    for onward in (range(seed[1] + 1, len(new)), range(seed[1] - 1, -1, -1)):
        last, failures = seed, 0
        for own in onward:
            pose = known.poses[last[0]] @ last[2].earlier_from_later @ invert(new.poses[last[1]]) @ new.poses[own]
            others, distances = (column[:2] for column in known.nearest(pose[:3, 3]))
            found = ((int(k), known.measure(new.load(own), pose, int(k))) for k in others[distances < _NEAR])
            if link := next(((other, own, overlap) for other, overlap in found if overlap), None):
                track.links.append(last := link)
                failures = 0
                continue
            track.refusals, failures = track.refusals + int(distances[0] < _AT_HAND), failures + 1
            if failures > _PATIENCE:
                break
    return track
