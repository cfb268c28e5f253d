"""Where a recording is worth tracking again, and which attempt to keep."""

from livissfm_ros.mapping.state import State
from livissfm_ros.mapping.verdict.witness import joined_spans

_LEAD_NS = 10**9  # a slip begins before it shows
_LOST_COST, _BREAK_COST = 10.0, 0.3  # of losing every scan, and of one more stretch, in seconds of contradiction
_CLEARLY = 0.7


def troubled_spans(state: State) -> list[tuple[int, int]]:
    spans = [span for witness in state.witnesses for span in witness.objections()]
    return joined_spans([(start_ns - _LEAD_NS, end_ns) for start_ns, end_ns in spans], 0)


def better_attempt(first: State, second: State, scans: int) -> State:
    return second if _fault(second, scans) < _CLEARLY * _fault(first, scans) else first


def _fault(state: State, scans: int) -> float:
    """Scans that are left out contradict nothing, so leaving them out must cost too."""
    stretches = state.odometry.stretches
    tracked = sum(int((stretch.sweeps["part"] == 0).sum()) for stretch in stretches)
    contradiction = sum(witness.contradiction() for witness in state.witnesses)
    return contradiction + _LOST_COST * (1 - tracked / scans) + _BREAK_COST * (len(stretches) - 1)
