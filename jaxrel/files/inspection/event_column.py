"""Find the events of a list whose headers do not say where they are, by the words in its other columns.

A remark is not an event: "near bend" beside a pit must not turn the pit into a bend. So a cell that is found
this way counts only if it says what the row is and nothing else. Every other row with a depth is assessed.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.files.arguments import column_argument
from jaxrel.files.errors import InputError, listing, quote
from jaxrel.files.inspection import event_words
from jaxrel.files.inspection.event_words import Kind, says
from jaxrel.files.inspection.events import Events, has_depth
from jaxrel.files.inspection.findings import Findings
from jaxrel.files.tables import Table
from jaxrel.files.tables.cells import is_blank, is_error
from jaxrel.files.tables.columns import Column
from jaxrel.files.tables.headers import words_of

_MOST_TEXTS = 5_000  # a column with more is judged by its first rows
# One of the things that a header such as "Feature type / remarks" says its column holds.
_EVENT_PART = re.compile(
    r"(feature|anomaly|defect|indication)( (type|name|description))?|type|identification"
)
# Headers of columns that name some other feature than the row's own.
_OTHER_FEATURE = "previous|prev|prior|old|nearest|next|reference|ref|upstream|downstream"
_LOCATING = "near|at|on|in|by|close|adjacent|next|under|beneath|before|after|from|affecting|across|upstream|downstream"
_WORD_OR_CODE = re.compile(r"[^\W\d_]{3}|[^\W\d_]{1,2}$")
_NAMES_A_FLAW = re.compile(
    r"(?<!no )(?<!not )(?<!non )(?<!non-)(?<!not a )(?<!without )"
    r"\b(dent(s|ed)?|crack(s|ed|ing)?|scc|gouges?|laminations?|wrinkles?|buckles?|ovality|deformation"
    r"|bulges?)\b(?![- ]free)",
    re.IGNORECASE,
)
_NAMES_THE_MILL = re.compile(r"\b(mill|milling|manufacturing|mfg|mian|mife)\b", re.IGNORECASE)
# Dents, cracks and gouges in German, Dutch, French, Spanish, Portuguese, Italian, Polish, Russian and Chinese.
_FOREIGN_FLAW = re.compile(
    r"(beule|delle|riss|riefe|deuk|scheur|enfoncement|bosselure|fissure|abolladura|grieta|fisura|amassamento|mossa"
    r"|trinca|ammaccatura|cricca|wgniecenie|pęknięcie|вмятина|трещина|гофр|риска|凹陷|凹坑|裂纹)[ns]?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Rows:
    """What the sizes say of each row."""

    deep: np.ndarray
    long: np.ndarray


def find_event_column(table: Table, chosen: Iterable[str]) -> tuple[Table, bool]:
    """The table with the column that holds its events, and whether that may hold remarks as well.

    `chosen` are the words that the user has given a kind.
    """
    rows = _Rows(has_depth(table), ~table["length"].blank())
    taken = table.columns.get("event", [])
    given = set(map(words_of, chosen))
    tells = lambda text: event_words.names_an_anomaly(text) or words_of(text) in given
    if any(tells(text) for column in taken for text in _texts(column, rows.deep)[:_MOST_TEXTS]):
        return table, False
    unnamed = np.logical_and.reduce([np.ones(len(table), bool), *(column.blank() for column in taken)])
    with_events = lambda column: replace(
        table, columns=table.columns | {"event": [*taken, replace(column, name="event", unit=None)]}
    )
    for column, whole in _text_columns(table):
        if says(_OTHER_FEATURE, words_of(column.header)):
            continue
        headed = _is_headed_as_events(column.header)
        known = any(words_of(t) in given or (headed and event_words.is_plain(t)) for t in column.distinct)
        if whole and known:
            return with_events(column), False
        trusted = _trusted(column, rows, whole) & (unnamed | rows.deep) & ~column.blank()
        if any(event_words.classify(text) != (Kind.METAL_LOSS,) * 2 for text in _texts(column, trusted)):
            if not whole:
                raise _question(column, trusted)
            codes = np.where(trusted, column.codes, len(column.distinct))
            return with_events(replace(column, codes=codes, distinct=[*column.distinct, ""])), not taken
    if unnamed.all():
        _refuse_foreign_events(table, rows)
    return table, False


def _is_headed_as_events(header: str) -> bool:
    parts = [words_of(part) for part in re.split(r"[/&]|\b(?:and|or)\b", header)]
    return says("events?", words_of(header)) or (len(parts) > 1 and any(map(_EVENT_PART.fullmatch, parts)))


def _texts(column: Column, rows: np.ndarray) -> list[str]:
    """The different cells of some rows."""
    return [column.distinct[i] for i in np.flatnonzero(np.bincount(column.codes[rows], minlength=1))]


def _text_columns(table: Table) -> Iterator[tuple[Column, bool]]:
    """The columns that hold words and were not taken for events, and whether each is there to its end."""
    groups = ((table.spare, True), (table.columns.get("comment", []), True), (table.samples, False))
    for column, whole in ((column, whole) for group, whole in groups for column in group):
        if len(column.distinct) > _MOST_TEXTS:
            codes = np.minimum(column.codes, _MOST_TEXTS)
            column, whole = replace(column, codes=codes, distinct=[*column.distinct[:_MOST_TEXTS], ""]), False
        if any(text[:1].isalpha() and not is_blank(text) for text in column.distinct):
            yield column, whole


def _most(found: np.ndarray, among: np.ndarray) -> bool:
    return bool(among.any() and np.mean(found[among]) >= 0.5)


def _trusted(column: Column, rows: _Rows, whole: bool) -> np.ndarray:
    """The rows whose cell can be taken as their event. There are none unless the column is one of events."""
    saying = lambda pattern: column.map(lambda text: says(pattern, words_of(text)), bool)
    seen = np.ones_like(rows.deep) if whole else np.logical_or.accumulate(~column.blank()[::-1])[::-1]
    plain, anomaly = column.map(event_words.is_plain, bool), column.map(event_words.names_an_anomaly, bool)
    loss = saying(event_words.ANY_LOSS)
    deep, shallow = seen & rows.deep, seen & ~rows.deep
    if _most(loss, deep & (loss | ~anomaly)):
        unplaced = column.map(event_words.is_known, bool) & ~saying(_LOCATING)
        return (deep & plain & anomaly) | (shallow & (unplaced | ~rows.long))
    # The metal loss goes unnamed, but the welds and fittings between it do not.
    if _most(plain, shallow) and not _most(plain & ~anomaly, deep):
        return shallow & ~rows.long & ~loss
    return np.zeros_like(seen)


def _refuse_foreign_events(table: Table, rows: _Rows) -> None:
    """Stop at a column that seems to give events in unknown words, since some of them may be dents."""
    for column, _ in _text_columns(table):
        flaws = rows.deep & column.map(lambda text: bool(_FOREIGN_FLAW.fullmatch(text)), bool)
        if flaws.any():
            raise _question(column, flaws)
        worded = column.map(lambda text: bool(_WORD_OR_CODE.match(text)) and not is_blank(text), bool)
        if column.name == "comment" or not worded.all():
            continue
        # In any language, a column of events never has the same word for rows with a depth and without.
        kinds = lambda where: {" ".join(re.findall(r"[^\W\d_]+", text)) for text in _texts(column, where)}  # noqa: B023
        deep, shallow = kinds(rows.deep), kinds(~rows.deep)
        if len(deep) > 1 and shallow and not deep & shallow and not all(map(event_words.is_known, deep)):
            raise _question(column, rows.deep)


def _question(column: Column, rows: np.ndarray) -> InputError:
    problem = f"seems to say what each row is, as in {listing(_texts(column, rows), 4)}"
    cure = (
        f"If so, give {column.option('event')}. "
        f"If every row with a depth is metal loss, give {column_argument('event', '')}"
    )
    return column.error(problem, cure)


def doubt_unnamed_rows(table: Table, events: Events, findings: Findings) -> None:
    """Mark the rows that are taken for metal loss by their sizes alone, though they may be something else."""
    unnamed = findings.assessed & np.array([not name for name in events.names])[events.codes]
    if not unnamed.any():
        return
    # A list with rows of other kinds may have more of them than it names.
    findings.unsure = unnamed & (any(events.names) or not findings.assessed.all())
    if table.spare or table.samples:  # a bend has a length too, and any other column may hold a code for it
        findings.unsure |= unnamed & table["depth"].blank()
    lacking, option = table["depth"].blank() | table["length"].blank(), column_argument("event")
    for column, _ in _text_columns(table):
        worded = unnamed & column.map(lambda text: text[:1].isalpha() and not is_blank(text), bool)
        findings.unsure |= worded
        if (worded & lacking).any():
            option = column.option("event")
    findings.unsure_cure = (
        f"The row may not be metal loss: if a column says what it is, name it, as in {option}"
    )


def note_other_words(table: Table, events: Events, findings: Findings) -> None:
    """Tell of assessed rows that a column other than the events calls a dent, a crack or a mill anomaly."""
    flawless, growing = findings.assessed & ~events.flaws(), findings.assessed & (events.kind != Kind.MILL)
    for column in table.spare + table.columns.get("comment", []):
        saying = lambda pattern: column.map(lambda t: bool(pattern.search(t)) and not is_error(t), bool)  # noqa: B023
        cure = f"If that column says what each row is, give {column.option('event')}."
        text = f"Features assessed as metal loss alone, though {quote(column.header)} names a dent, crack or the like"
        findings.note(flawless & saying(_NAMES_A_FLAW), f"{text}: {{rows}}. {cure}", warning=True)
        text = f"Features that grow, though {quote(column.header)} speaks of the mill"
        findings.note(growing & saying(_NAMES_THE_MILL), f"{text}: {{rows}}. {cure}")
