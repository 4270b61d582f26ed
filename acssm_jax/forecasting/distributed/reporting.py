"""Bringing the warnings of all partitions back to the caller, each kind once."""

import contextvars
import re
import threading
import uuid
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import distributed

from acssm_jax.forecasting.notes import TableWarning, tell
from acssm_jax.tables.report import plural, quote, quote_all

# A number that adds up over partitions, as in "3 rows", "3 of 80 series" or "3 of the times".
_COUNT = re.compile(
    r"\b(?P<count>\d[\d,]*)(?: of \d[\d,]*)? "
    r"(?:(?P<noun>row|value|place|line|time point|step|comment)s?\b|(?P<rest>series|of the))"
)
MOST_NAMED = 12
_QUOTED = re.compile(r'"[^"]*"')
# A list of series, as in: series "a", "b" and 3 more. A cell's place has its series in brackets.
_SERIES = re.compile(r'(?<= series )"[^"]*"(?:, "[^"]*")*(?: and (?P<more>[\d,]+) more)?')
# Words that come and go with the length of a list, or with a plural.
_INCIDENTAL = {"and", "more", "it", "them", "is", "are", "has", "have", "was", "were"}


def has_count(note: str) -> bool:
    """Whether a note counts rows, values or series."""
    return bool(_COUNT.search(note))


def _kind(note: str, names: Collection[str]) -> frozenset[str]:
    """What is left of a note without its counts, places and examples. Columns' `names` stay."""
    columns = set(_QUOTED.findall(note)) & set(map(quote, names))
    words = (word.strip(",.:;()") for word in _QUOTED.sub("", note).split())
    plain = {word.removesuffix("s") for word in words if word.isalpha() and word not in _INCIDENTAL}
    return frozenset(plain | columns)


def _added_up(notes: Sequence[str]) -> str:
    """The first of some notes of one kind, with the counts and the series of all."""
    if len(notes) == 1:
        return notes[0]
    counts = [[int(m["count"].replace(",", "")) for m in _COUNT.finditer(note)] for note in notes]
    totals = map(sum, zip(*(own for own in counts if len(own) == len(counts[0])), strict=True))

    def total(match: re.Match[str]) -> str:
        count = next(totals)
        return plural(count, match["noun"]) if match["noun"] else f"{count:,} {match['rest']}"

    merged = _COUNT.sub(total, notes[0])
    merged = _SERIES.sub(lambda _: _all_series(notes), merged)
    if len({_SERIES.sub("", _COUNT.sub("", note)) for note in notes}) > 1:
        merged += f" (The examples are from one of {len(notes):,} partitions with such cases.)"
    return merged


def _all_series(notes: Sequence[str]) -> str:
    lists = list(filter(None, map(_SERIES.search, notes)))
    named = [name.strip('"') for each in lists for name in _QUOTED.findall(each[0])]
    unnamed = sum(int((each["more"] or "0").replace(",", "")) for each in lists)
    return quote_all(sorted(named) + [""] * unnamed, min(len(named), MOST_NAMED))


def merge_notes(
    notes: Iterable[str], names: Collection[str], told: Iterable[str] = ()
) -> list[str]:
    """Join the notes that say the same of different rows, and drop the kinds that were `told`."""
    kinds: dict[frozenset[str], list[str]] = {}
    for note in notes:
        kinds.setdefault(_kind(note, names), []).append(note)
    old = {_kind(note, names) for note in told}
    return [_added_up(alike) for kind, alike in kinds.items() if kind not in old]


class Mailbox:
    """Takes each partition's notes, and tells them when all have come.

    A copy on a worker sends its notes to the original, as an event of the cluster. A partition
    that is computed twice, as after a worker's death, counts once.
    """

    def __init__(self, partitions: int, names: Collection[str], told: Sequence[str] = ()) -> None:
        """`names` are the table's columns, and notes like those `told` already are not repeated."""
        self._partitions, self._names, self._told = partitions, names, told
        self._notes: dict[int, Sequence[str]] = {}
        self._lock, self._context = threading.Lock(), contextvars.copy_context()
        self._is_copy, self._topic = False, ""
        try:
            self._client = distributed.default_client()
        except ValueError:
            return
        self._topic = f"acssm-notes-{uuid.uuid4().hex}"
        self._client.subscribe_topic(self._topic, lambda event: self.post(*event[1]))

    def __getstate__(self) -> dict[str, Any]:
        return {"_is_copy": True, "_topic": self._topic}

    def post(self, partition: int, notes: Sequence[str]) -> None:
        """Hand in all of a partition's notes, even if there are none."""
        if self._is_copy:
            self._send(partition, notes)
            return
        with self._lock:
            if partition in self._notes:
                return
            self._notes[partition] = notes
            if len(self._notes) == self._partitions:
                in_order = (note for _, own in sorted(self._notes.items()) for note in own)
                self._context.run(tell, merge_notes(in_order, self._names, self._told))

    def _send(self, partition: int, notes: Sequence[str]) -> None:
        try:
            worker = distributed.get_worker()
        except ValueError:
            worker = None
        if worker and self._topic:
            worker.log_event(self._topic, [partition, list(notes)])
            return
        # Nothing listens: the cluster was started after the call, or this is a pool of processes.
        for note in notes:
            distributed.warn(note, TableWarning)
