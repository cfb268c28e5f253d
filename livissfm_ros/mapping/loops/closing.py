"""Finding the earlier places that the newest one overlaps, and deciding which overlaps to believe."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from livissfm_ros.geometry.arrays import Array
from livissfm_ros.geometry.poses import angle_of, invert
from livissfm_ros.mapping.loops.atlas import Atlas, Link
from livissfm_ros.mapping.loops.place import Place
from livissfm_ros.mapping.loops.plan_view import likeness
from livissfm_ros.mapping.loops.pose_graph import Edge
from livissfm_ros.mapping.loops.verification import Overlap, plan_guesses, verify_images, verify_scans

_CANDIDATES = 5  # the paper's count of nearest scans and of best-matched images
_ENOUGH_LOOPS = 2  # per place and sensor
_NEIGHBOURS = 2  # places this close in time are tied by odometry already
_SURE_SCORE, _JOIN_SCORE = 0.6, 0.35
_VISIBLE_M = 0.05


def close_loops(atlas: Atlas, place: Place, load: Callable[[int], Place]) -> bool:
    """Tie the atlas's newest place to earlier ones. Returns whether earlier poses moved."""
    graph, number, moved = atlas.graph, len(atlas.entries) - 1, False
    for other, overlap in _overlaps(atlas, place, load):
        edge = Edge(other, number, overlap.earlier_from_later, overlap.information, 0.0, overlap.source)
        link = Link(edge, overlap.score, overlap.landmarks)
        if graph.components[other] != graph.components[number]:
            atlas.proposals += [link] if link.score >= _JOIN_SCORE else []
        elif graph.add_loop(edge):
            atlas.loops.append(link)
            shift_m, turn_rad = graph.disagreement(edge)
            if shift_m + turn_rad * place.range_m > max(_VISIBLE_M, place.range_m / 100):
                graph.optimise()
                moved = True
    return join_pieces(atlas, last_chance=False) or moved


def join_pieces(atlas: Atlas, last_chance: bool) -> bool:
    """Join two pieces when two places agree on how, and none says otherwise as strongly. A guess joins nothing."""
    graph = atlas.graph

    def pieces(link: Link) -> tuple[int, int]:
        return graph.components[link.edge.earlier], graph.components[link.edge.later]

    def agree(one: Link, other: Link) -> bool:
        placed = graph.poses[one.edge.earlier] @ one.edge.earlier_from_later @ invert(graph.poses[one.edge.later])
        error = (
            invert(graph.poses[other.edge.earlier] @ other.edge.earlier_from_later)
            @ placed
            @ graph.poses[other.edge.later]
        )
        return bool(np.linalg.norm(error[:3, 3]) < 4 * atlas.pixel_m and angle_of(error) < 0.1)

    for link in sorted(atlas.proposals, key=lambda link: -link.score):
        between = [other for other in atlas.proposals if pieces(other) == pieces(link)]
        allies = [other for other in between if agree(link, other)]
        rival = max((other.score for other in between if not agree(link, other)), default=0.0)
        confirmed = len({(other.edge.later, other.edge.source) for other in allies}) > 1
        if link.score > 1.25 * rival and (confirmed or (last_chance and link.score >= _SURE_SCORE)):
            atlas.proposals = [other for other in atlas.proposals if pieces(other) != pieces(link)]
            atlas.loops += [other for other in sorted(allies, key=lambda a: -a.score) if graph.add_loop(other.edge)]
            atlas.proposals = [other for other in atlas.proposals if len(set(pieces(other))) == 2]
            graph.optimise()
            join_pieces(atlas, last_chance)
            return True
    return False


def _overlaps(atlas: Atlas, place: Place, load: Callable[[int], Place]) -> Iterator[tuple[int, Overlap]]:
    """Lazily, so that a loop that has just closed narrows the search for the next."""
    graph, entry, number = atlas.graph, atlas.entries[-1], len(atlas.entries) - 1
    slack, distances, possible = _reach(atlas, place)
    if not len(possible):
        return
    blur_m = place.blur_m
    if len(entry.words):
        rarity = np.zeros(len(atlas.word_counts), np.float32)
        rarity[entry.words] = 1 / atlas.word_counts[entry.words]
        scores = [rarity[words].sum() / np.sqrt(len(words) + 1) for words in (atlas.entries[k].words for k in possible)]
        found = 0
        for other in possible[np.argsort(-np.array(scores), kind="stable")[:_CANDIDATES]]:
            if found < _ENOUGH_LOOPS and (seen := verify_images(earlier := load(other), place)):
                # Scans measure the pose better, wherever they can measure it.
                measured = verify_scans(earlier, place, seen.earlier_from_later, blur_m / 2)
                found += 1
                yield int(other), replace(measured, source="images", landmarks=seen.landmarks) if measured else seen
        slack, distances, possible = _reach(atlas, place)

    nearest = possible[np.argsort(distances[possible], kind="stable")[:_CANDIDATES]]
    nearest = nearest[(distances[nearest] < place.range_m) & np.isfinite(slack[nearest])]
    lost = possible[slack[possible] > 2 * blur_m]
    scores = [likeness(atlas.entries[other].signature, entry.signature).max() for other in lost]
    alike = lost[np.argsort(-np.array(scores), kind="stable")[:_CANDIDATES]]
    # After a break, the place before it is the likeliest of all.
    previous = [number - 1] if np.isinf(slack[number - 1]) else []
    found = 0
    for other in dict.fromkeys([*nearest, *previous, *alike]):
        joined = graph.components[other] == graph.components[number]
        if found >= _ENOUGH_LOOPS and joined:
            continue
        earlier, measured = load(other), None
        if other in nearest:
            measured = verify_scans(earlier, place, invert(graph.poses[other]) @ graph.poses[number], blur_m)
        if not measured and other in lost and not (found and joined):
            checked = (verify_scans(earlier, place, guess, blur_m) for guess in plan_guesses(earlier, place))
            measured = max(filter(None, checked), key=lambda overlap: overlap.score, default=None)
        if measured:
            before = len(atlas.loops)
            yield int(other), measured
            found += len(atlas.loops) - before


def _reach(atlas: Atlas, place: Place) -> tuple[Array, Array, Array]:
    """Each place's slack and distance from the newest, and the places that it might therefore overlap."""
    number = len(atlas.entries) - 1
    slack = atlas.graph.slack_from(number)
    positions = np.array(atlas.graph.poses)[:, :3, 3]
    distances = np.where(np.isfinite(slack), np.linalg.norm(positions - positions[-1], axis=1), np.inf)
    possible = distances <= place.range_m + slack
    for other in range(max(0, number - _NEIGHBOURS), number + 1):
        possible[other] &= atlas.entries[other].stretch != atlas.entries[-1].stretch
    if (newest := atlas.entries[-1]).rides:
        # Floors look alike, and odometry has them all at one height.
        possible &= np.array(
            [(entry.stretch, entry.rides) == (newest.stretch, newest.rides) for entry in atlas.entries]
        )
    return slack, distances, np.flatnonzero(possible)
