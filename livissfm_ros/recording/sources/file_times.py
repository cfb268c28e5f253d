"""When scans were taken, from their files' names or from a list beside them."""

import re
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from itertools import pairwise
from pathlib import Path
from statistics import median_low

import numpy as np

from livissfm_ros.errors import InputError
from livissfm_ros.recording.sources.limits import MAX_METADATA_BYTES
from livissfm_ros.settings.text import read_text

_UNITS_NS = (10**9, 10**6, 10**3, 1)
_LATEST_NS = 2**31 * 10**9  # as ROS counts
_LONGEST_STEP_NS = 5 * 10**9


def in_number_order(path: Path) -> list[str | int]:
    """A key that sorts scan_9 before scan_10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", path.stem))]


def as_nanoseconds(times: Sequence[Decimal]) -> list[int] | None:
    """Units are 1000 apart, so only one puts scans between 5 ms and 5 s apart. Sparser ones are taken as seconds."""
    steps: list[Decimal] = [late - early for early, late in pairwise(sorted(set(times)))]
    step = median_low(steps or [Decimal(0)])
    units = [unit for unit in _UNITS_NS if min(times) >= 0 and max(times) * unit < _LATEST_NS]
    if not units or (not step and len(times) > 1):
        return None
    whole = all(time == int(time) for time in times)
    unit = next((unit for unit in units if step * unit <= _LONGEST_STEP_NS), units[0]) if whole else units[0]
    return [int(time * unit) for time in times]


def times_in_names(files: Sequence[Path]) -> list[int] | None:
    """As in 1699999999.25, 1699999999250000000 or cloud_1699999999_250000000. None for names that only count."""
    pairs = [re.search(r"([0-9]{9,10})[_-]([0-9]{1,9})$", file.stem) for file in files]
    if all(pairs) and len({pair[1] for pair in pairs if pair}) < len(files):
        # Fractions of several lengths are counts that lack their leading zeros.
        digits = max(len(pair[2]) for pair in pairs if pair)
        times = [Decimal(pair[1]) + Decimal(pair[2]) / 10**digits for pair in pairs if pair]
        return as_nanoseconds(times) if digits in (3, 6, 9) else None
    numbers = [re.findall(r"[0-9]+(?:\.[0-9]+)?", file.stem) for file in files]
    for place in range(min(map(len, numbers)) if len(set(map(len, numbers))) == 1 else 0):
        times = [Decimal(found[place]) for found in numbers]
        step = median_low([late - early for early, late in pairwise(sorted(times))] or [0])
        counts = "." not in numbers[0][place] and step < 10_000 and not min(times) > 10**9
        if step and not counts and (stamps_ns := as_nanoseconds(times)):
            return stamps_ns
    return None


def read_times(path: Path) -> list[int]:
    """One time on each line: a number of any unit, or a date, which is read as UTC."""
    times: list[Decimal] = []
    for number, line in enumerate(read_text(path, MAX_METADATA_BYTES).splitlines(), 1):
        text = line.partition("#")[0].strip()
        if not text or (not times and text.lstrip('"')[:1].isalpha() and number == 1):  # a title
            continue
        try:
            is_date = re.match(r"\d{4}-", text)
            times.append(Decimal(int(np.datetime64(text, "ns").astype(np.int64))) / 10**9 if is_date else Decimal(text))
            if not 0 <= times[-1] < _LATEST_NS:
                raise ValueError
        except (ValueError, OverflowError, InvalidOperation):
            raise InputError(f"Line {number} of {path} is not a time. Write one on each line, such as 12.25.") from None
    if not times or (stamps_ns := as_nanoseconds(times)) is None:
        raise InputError(f"{path} holds no times that differ. Write one for each scan, or remove the file.")
    return stamps_ns
