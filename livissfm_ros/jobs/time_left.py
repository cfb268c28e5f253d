"""How long a stage will still take, by its pace so far."""

_LEAST_S = 60  # a shorter wait is not worth a word
_LEAST_SHARE = 0.02  # of the stage, before its pace means anything


class TimeLeft:
    def __init__(self) -> None:
        self._starts: dict[str, tuple[float, int]] = {}

    def words(self, stage: str, done: int, total: int, now_s: float) -> str:
        """Such as "about 12 min left", or nothing. What was done at the first call, as on resuming, sets no pace."""
        start_s, before = self._starts.setdefault(stage, (now_s, done))
        if done < before or done >= total:
            del self._starts[stage]
        if done - before <= _LEAST_SHARE * total:
            return ""
        left_s = (now_s - start_s) * (total - done) / (done - before)
        return f"about {left_s / 60:.0f} min left" if left_s >= _LEAST_S else ""
