"""YAML and JSON as dicts, lists and strings, within limits.

Scalars stay strings, for the reader that knows their type: YAML 1.1 would take `1e-3` for text, `off` for a boolean
and `010` for eight. Tags, such as OpenCV's, are ignored.
"""

import difflib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import yaml

from livissfm_ros.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 50_000  # with aliases counted as often as they are used

_NULLS = ("", "~", "null", "Null", "NULL")
# Some commas have a space after them and some none; or a zero leads digits, as no whole number is written.
_DECIMAL_COMMA = re.compile(r"(\[|,\s)\s*[-+]?\d+,\d[-+\deE]*,\s|\d,0\d")


def parse_document(text: str, source: str) -> Any:
    """`source` names the text in messages."""
    # OpenCV's first line is no valid directive, and code fences come along when lines are copied from a page.
    text = re.sub(r"(?m)^(%YAML[: ]|```).*$", "", text)
    failure = ""
    for tab_width in (2, 4, 8) if "\t" in text else (2,):
        try:
            return _Builder(text.expandtabs(tab_width), source).document()
        except yaml.YAMLError as error:
            refuse_missing_space(text, source)
            mark = getattr(error, "problem_mark", None)
            problem = getattr(error, "problem", None) or str(error).splitlines()[0]
            failure = failure or f"{source}{f', line {mark.line + 1}' if mark else ''}: {problem}"
    remedy = "save it as UTF-8" if "\ufffd" in text else "check indentation, colons and brackets"
    raise InputError(f"{failure}. It must be valid YAML or JSON: {remedy}.")


def refuse_missing_space(text: str, source: str) -> None:
    """YAML takes `key:value` for one word. Call this once the text has proved unusable."""
    if found := re.search(r"(?m)^[ \t-]*([A-Za-z_][\w.]*):([^\s:/]\S*|/[^/\s]\S*)", text):
        line, (key, value) = text.count("\n", 0, found.start()) + 1, found.groups()
        raise InputError(f"{source}, line {line}: a space is missing after the colon. Write '{key:.80}: {value:.80}'.")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    known = list(known)
    close = difflib.get_close_matches(word.lower()[:200], known, n=1, cutoff=0.7)
    return f"Did you mean '{close[0]}'?" if close else f"Use one of: {', '.join(known)}."


class _Builder:
    def __init__(self, text: str, source: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, yaml.BaseLoader)
        self._text, self._source = text, source
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, height
        self._values = self._deepest = 0

    def document(self) -> Any:
        documents = [
            self._value(next(self._events), 0) for event in self._events if isinstance(event, yaml.DocumentStartEvent)
        ]
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            raise InputError(f"{self._source} holds several documents, parted by '---'. Keep one.")
        return documents[0] if documents else None

    def _refuse(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._source}, line {event.start_mark.line + 1}: {problem}")

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values, self._deepest = self._values + values, max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._refuse(event, f"nested deeper than the limit of {MAX_DEPTH} levels. Check the file.")
        if self._values > MAX_VALUES:
            raise self._refuse(event, f"more than the limit of {MAX_VALUES} values, aliases included. Check the file.")

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._refuse(event, f"the alias *{event.anchor} has no complete anchor before it. Define it.")
            value, size, height = self._anchors[event.anchor]
            self._count(event, size, depth + height)
            return value
        before, deepest, self._deepest = self._values, self._deepest, depth
        self._count(event, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            if "\ufffd" in event.value:
                raise self._refuse(event, "this text is in a legacy code page. Save the file as UTF-8.")
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(event, depth + 1)
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before, self._deepest - depth
        self._deepest = max(deepest, self._deepest)
        return value

    def _sequence(self, start: Any, depth: int) -> list[Any]:
        items = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.append(self._value(event, depth))
        # [0,25, 0,5] would pass for four numbers.
        written = self._text[start.start_mark.index : getattr(event.end_mark, "index", 0)]
        if re.fullmatch(r"\[[-+\deE,\s]*\]", written) and _DECIMAL_COMMA.search(written):
            raise self._refuse(start, "these numbers seem to have decimal commas. Write decimal points.")
        return items

    def _mapping(self, depth: int) -> dict[str, Any]:
        items: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._value(event, depth)
            if not isinstance(key, str):
                raise self._refuse(event, "a key must be plain text. Check colons and brackets.")
            value = self._value(next(self._events), depth)
            if items.setdefault(key, value) != value:
                raise self._refuse(event, f"'{key}' is given twice, with different values. Keep one.")
        merged = items.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self._refuse(event, "'<<' must be followed by an alias of keys and values.")
            items = {**defaults, **items}
        return items
