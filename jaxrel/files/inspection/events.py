"""What each row of an inspection list is: metal loss, a weld, the end of a sleeve, or something else."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrel.files.arguments import argument
from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.inspection.event_words import (
    ATTACHED,
    CHOICES,
    CLUSTER,
    FLAW,
    IN_LINE,
    Kind,
    classify,
    repair_end,
    says,
)
from jaxrel.files.tables import Table
from jaxrel.files.tables.cells import is_blank, is_error, is_not_available
from jaxrel.files.tables.headers import words_of

_MOST_EVENTS = 1000
_DIGITS = re.compile(r"\d+")
_IDENTIFIER = re.compile(r"[A-Za-z]?[-\d.,_ ]*\d")


@dataclass(frozen=True)
class Events:
    """Each row's kind, and its words as an index into `names`."""

    kind: np.ndarray
    codes: np.ndarray
    names: list[str]

    def text(self) -> np.ndarray:
        """Each row's words."""
        return np.array(self.names, dtype=object)[self.codes]

    def clusters(self) -> np.ndarray:
        """Rows that the vendor calls a cluster."""
        return self._saying(CLUSTER)

    def flaws(self) -> np.ndarray:
        """Rows that name a dent, a crack or another flaw that the model leaves out."""
        return self._saying(FLAW)

    def accessories(self) -> np.ndarray:
        """Rows of valves, sleeves and other parts that have a wall and a diameter of their own."""
        return self._saying(f"{IN_LINE}|{ATTACHED}") & (self.kind > Kind.WELD) & ~self.flaws()

    def attachments(self) -> np.ndarray:
        """The accessories that are put on the pipe, such as taps and sleeves."""
        return self.accessories() & self._saying(ATTACHED)

    def where(self, test: Callable[[str], bool]) -> np.ndarray:
        """Rows whose words pass a test."""
        return np.array([test(name) for name in self.names], bool)[self.codes]

    def _saying(self, pattern: str) -> np.ndarray:
        return self.where(lambda name: says(pattern, words_of(name)))


def has_depth(table: Table) -> np.ndarray:
    """Rows that give a depth. Lists often write a depth of 0 against welds and fittings."""
    return table["depth"].map(
        lambda text: bool(text.strip("0.,% ")) and not (is_blank(text) or is_error(text)), bool
    )


def read_events(table: Table, chosen: Mapping[str, str], partial: bool = False) -> Events:
    """Classify the rows by all their event columns together. `chosen` gives the kinds of some words.

    `partial` says that the columns may leave metal loss unnamed, as remarks do.
    """
    if wrong := [kind for kind in chosen.values() if kind not in CHOICES]:
        problem = f"{argument('events')} names the kind {quote(wrong[0])}"
        raise InputError(problem, cure=f"Use one of {listing(CHOICES)}")
    given = {words_of(words): CHOICES[kind] for words, kind in chosen.items()}
    codes, parts = _combinations(table)
    names = [" / ".join(part) for part in parts]
    kinds = np.empty((len(names), 2), int)
    for i, (name, part) in enumerate(zip(names, parts, strict=True)):
        keys = [key for key in map(words_of, (name, *reversed(part))) if key in given]
        kinds[i] = given[keys[0]] if keys else classify(name)
    depth, long = table["depth"], ~table["length"].blanked(is_not_available).blank()
    # An error may hide a depth. But #N/A is what a look-up of the depth gives on every row that has none.
    hidden = depth.errors() & (long | ~depth.map(is_not_available, bool))
    sized = has_depth(table) | (hidden & (kinds[codes, 1] == Kind.IGNORE))
    kind = np.where(sized, kinds[codes, 0], kinds[codes, 1])
    unnamed = np.array([not name and "" not in given for name in names])[codes]
    deep = hidden | ~(depth.blank() | depth.errors())
    kind[unnamed & (deep | (long & (partial or not any(names))))] = Kind.METAL_LOSS
    for column in table.columns.get("event", []):
        column.refuse_errors(unnamed & (deep | long | ~column.map(is_not_available, bool)))

    for column in table.columns.get("comment", []):
        for row in np.flatnonzero(kind == Kind.REPAIR):
            kind[row] = repair_end(column.distinct[column.codes[row]])
    if (unknown := kind == Kind.UNKNOWN).any():
        found = [names[i] for i in pd.unique(codes[unknown])]
        raise table["event"].error(
            f"rows with a depth have events that were not recognised: {listing(found)}",
            f"Say what each is, as in {argument('events', {found[0]: 'metal-loss'})}; "
            f"the kinds are {', '.join(CHOICES)}",
            row=int(table.rows[np.argmax(unknown)]),
        )
    return Events(kind, codes, names)


def _combinations(table: Table) -> tuple[np.ndarray, list[list[str]]]:
    """An index for each row into the distinct combinations of event cells."""
    codes, parts = np.zeros(len(table), np.int64), [list[str]()]
    for column in table.columns.get("event", []):
        texts = ["" if is_blank(text) or is_error(text) else text for text in column.distinct]
        if len(texts) > _MOST_EVENTS:  # they carry running numbers, as in ML-17
            texts = [_DIGITS.sub("0", text) for text in texts]
        # A column headed "Feature" may do nothing but number them, as 17 or F-17.
        texts = ["" if _IDENTIFIER.fullmatch(text) else text for text in texts]
        own, distinct = pd.factorize(np.array(texts, dtype=object))
        codes, pairs = pd.factorize(codes * len(distinct) + own[column.codes])
        pieces = (divmod(pair, len(distinct)) for pair in pairs.tolist())
        parts = [parts[old] + [distinct[new]] * bool(distinct[new]) for old, new in pieces]
    return codes, parts
