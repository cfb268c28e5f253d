"""Which camera in a file is which image stream. Strong evidence goes first, and a tie decides nothing."""

import re
from collections.abc import Callable, Sequence

from livissfm_ros.errors import InputError
from livissfm_ros.recording.calibration.facts import NATIVE, CameraFacts, ImageStream

Matches = dict[CameraFacts, ImageStream]

_SAY_NOTHING = {"", "cam", "camera", "image", "calib", "calibration", "info", "raw", "rect", "optical", "fisheye"}


def plain_topic(topic: str) -> str:
    return topic.strip("/").removesuffix("/compressed")


def match_cameras(cameras: Sequence[CameraFacts], streams: Sequence[ImageStream]) -> Matches:
    matches: Matches = {}

    def assign(candidates: Sequence[CameraFacts], score: Callable[[CameraFacts, ImageStream], int]) -> None:
        chosen = {}
        for facts in (facts for facts in candidates if facts not in matches):
            taken = [stream for other, stream in matches.items() if other.source == facts.source]
            scores = [score(facts, stream) for stream in streams]
            best = max(scores, default=0)
            if best and scores.count(best) == 1 and streams[scores.index(best)] not in taken:
                chosen[facts] = streams[scores.index(best)]
        claims = [(facts.source, stream) for facts, stream in chosen.items()]
        matches.update({facts: stream for facts, stream in chosen.items() if claims.count((facts.source, stream)) == 1})

    def named_alike(facts: CameraFacts, stream: ImageStream) -> bool:
        """Our own file ties another tool's name for a camera to a topic, or takes its topic from there."""
        others = (other for other, its_stream in matches.items() if its_stream is stream)
        return any(NATIVE in (facts.format, o.format) and set(facts.names) & set(o.names) - {""} for o in others)

    _refuse_repeated_topics(cameras)
    assign(cameras, lambda facts, stream: bool(facts.topic) and plain_topic(facts.topic) == plain_topic(stream.topic))
    # Where a file's topics are this recording's, its other topics are cameras that the recording lacks.
    exact = {facts.source for facts in matches if facts.format != NATIVE}
    rest = [facts for facts in cameras if not (facts.topic and facts.source in exact)]
    assign(rest, named_alike)
    assign(rest, lambda facts, stream: bool(facts.frame) and facts.frame.lstrip("/") == stream.frame.lstrip("/"))
    assign(
        rest,
        lambda facts, stream: bool(_namespace(facts.topic)) and _namespace(facts.topic) == _namespace(stream.topic),
    )
    assign(rest, _names_in_topic)
    assign(rest, named_alike)
    for facts in rest:
        if facts not in matches and (stream := _only_choice(facts, cameras, streams, matches)):
            matches[facts] = stream
    return matches


def _refuse_repeated_topics(cameras: Sequence[CameraFacts]) -> None:
    seen: dict[tuple[str, str], str] = {}
    for facts in cameras:
        if facts.topic and seen.setdefault((facts.source, plain_topic(facts.topic)), facts.node) != facts.node:
            raise InputError(f"{facts.source} has two cameras on the topic {facts.topic}. Give each its own.")


def _namespace(topic: str) -> str:
    return plain_topic(topic).rpartition("/")[0]


def _phrase(text: str) -> str:
    return "_".join(re.findall(r"[a-z0-9]+", text.lower()))


def _names_in_topic(facts: CameraFacts, stream: ImageStream) -> int:
    places = [f"_{_phrase(place)}_" for place in (stream.name, stream.topic, stream.frame)]
    phrases = {_phrase(name) for name in facts.names} - _SAY_NOTHING
    return 100 * (stream.name in facts.names) + sum(
        any(f"_{phrase}_" in place for place in places) for phrase in phrases
    )


def _only_choice(
    facts: CameraFacts, cameras: Sequence[CameraFacts], streams: Sequence[ImageStream], matches: Matches
) -> ImageStream | None:
    """A format's one camera is the recording's one camera, or the one whose lens the other files leave open."""
    if facts.format == "KITTI" or len({other.node for other in cameras if other.format == facts.format}) > 1:
        return None
    if len(streams) == 1:
        return streams[0]
    described = set(matches.values())
    if len(described) == 1 and facts.views and not facts.topic and not any(other.views for other in matches):
        return described.pop()
    return None
