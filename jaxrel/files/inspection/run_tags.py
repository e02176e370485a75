"""Recognise runs by their values: the same features, listed again under another tag such as a year."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import bdtrc

from jaxrel.files.arguments import column_argument
from jaxrel.files.inspection import event_words
from jaxrel.files.inspection.events import has_depth
from jaxrel.files.inspection.findings import Findings, Note
from jaxrel.files.inspection.joints import last_marked
from jaxrel.files.inspection.sizes import read_clock
from jaxrel.files.tables import Table
from jaxrel.files.tables.cells import is_blank, is_error
from jaxrel.files.tables.columns import Column, is_flag
from jaxrel.files.tables.headers import words_of

_MOST_TAGS = 12
_TAGS_COMPARED = 4  # the commonest
_SAMPLE_ROWS = 20_000  # whole joints from the start of the list, which are plenty to tell by
_SAME_PLACE_M, _SAME_PLACE_DEG = 0.25, 30.0  # how far two tools may put one feature apart
_SAME_SPOT_M = 0.03  # the same, where no tag supports the suspicion
_BEYOND_A_JOINT_M = 30.0
_DRIFT_JOINTS = 9  # odometers drift slowly, so their offset is the median over so many joints
_STRETCH_ROWS = 200  # or the same for so many features
_SIMILAR_SIZE = 2.5  # a factor. A cluster that is listed beside its first pit is far longer than it
_BY_CHANCE = 1e-3
_DATED = re.compile(r"(?<!\d)(19[5-9]|20\d)\d(?!\d)|^(19|20)\d\d[01]\d[0-3]\d$|^\d\d?([./-])\w{1,3}\3\d\d$")
_YEAR_HEADER = re.compile(r"yr|year|jahr|\b(ann[eo]|insp|surv|ili|run|camp|год)")
_RATING_HEADER = re.compile(r"\b(priorit|severit|rank|rating|band|risk|categor)")
_RATING = re.compile(
    r"low|medium|high|minor|moderate|major|severe|[<>]=? ?\d+ ?%?|\d0 ?- ?\d[09] ?%?", re.IGNORECASE
)
_MEASURED = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*")


@dataclass(frozen=True)
class _Places:
    """Where some rows lie, and how large their features are."""

    joint: np.ndarray
    distance: np.ndarray
    clock: np.ndarray
    length: np.ndarray
    deep: np.ndarray

    def select(self, rows: np.ndarray) -> "_Places":
        return _Places(*(values[rows] for values in vars(self).values()))

    def neighbours(self, reach_m: float) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of features that lie close together, each being the other's nearest."""
        rows = np.flatnonzero(self.deep)
        if len(rows) < 2:
            return rows[:0], rows[:0]
        angle, radius = np.radians(np.nan_to_num(self.clock[rows])), 1 / np.radians(_SAME_PLACE_DEG)
        points = np.column_stack(
            [self.distance[rows] / reach_m, radius * np.cos(angle), radius * np.sin(angle)]
        )
        gaps, found = KDTree(points).query(points, k=2)
        own = np.arange(len(rows))
        nearest = np.where(found[:, 0] == own, found[:, 1], found[:, 0])  # two may be at one point
        paired = (gaps[:, 1] <= 1) & (nearest[nearest] == own) & (own < nearest)
        return rows[paired], rows[nearest[paired]]

    def alike(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Which pairs are of about one length."""
        a, b = self.length[first], self.length[second]
        return np.maximum(a, b) <= _SIMILAR_SIZE * np.minimum(a, b)


def _first_joints(joint: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The positions of the marked rows, cut off after the joint that fills the sample."""
    last = np.searchsorted(np.cumsum(np.bincount(joint[rows], minlength=1)), _SAMPLE_ROWS)
    return np.flatnonzero(rows & (joint <= last))[: 5 * _SAMPLE_ROWS]


def find_run_tag(table: Table) -> tuple[Column | None, bool]:
    """A column that was not taken and may tell runs apart, and whether the features prove that it does."""
    deep = has_depth(table)
    tags = [column for column in table.spare + table.columns.get("comment", []) if _could_tag(column, deep)]
    if not tags:
        return None, False
    joint = np.zeros(len(table), int)
    if "joint" in table:
        labels = table["joint"].labels()
        joint = pd.factorize(labels[np.maximum(last_marked(labels != ""), 0)])[0]
    clock = read_clock(table["clock"]) if "clock" in table else np.full(len(table), np.nan)
    every = _Places(joint, table["distance"].parse("m")[0], clock, table["length"].parse("mm")[0], deep)
    sample = _first_joints(joint, ~np.isnan(every.distance))
    places, suspect = every.select(sample), None
    # Of two tags that fit, the one with more values keeps more runs apart.
    for column in sorted(tags, key=lambda tag: (not _is_dated(tag), -len(tag.distinct))):
        tag, dated = np.where(column.blank(), -1, column.codes)[sample], _is_dated(column)
        commonest = pd.Series(tag[places.deep & (tag >= 0)]).value_counts().index[:_TAGS_COMPARED]
        for a, b in itertools.combinations(commonest, 2):
            both = (tag == a) | (tag == b)
            pair, second = places.select(both), tag[both] == b
            offsets = _offsets(pair, second) if "joint" in table else pd.Series(dtype=float)
            if _are_runs(pair, second, offsets, dated):
                return replace(column, name="run"), True
            if dated and len(offsets) >= 2 and suspect is None:
                suspect = replace(column, name="run")
    return suspect, False


def _could_tag(column: Column, deep: np.ndarray) -> bool:
    """Whether nearly every feature has one of a few names here, which are no sizes, ratings or kinds of feature."""
    if column.unit or len(column.distinct) > _MOST_TAGS + 1 or not deep.any():
        return False
    names = [text for text in column.distinct if not is_blank(text) and not is_error(text)]
    if len(names) < 2 or np.mean(column.blank()[deep]) > 0.1 or all(map(event_words.is_plain, names)):
        return False
    if _is_dated(column):
        return True
    if len(np.unique(column.codes[deep])) > max(2, (deep.sum() + 1) / 2):
        return False  # few features share a name, so they are the features' own numbers
    rated = _RATING_HEADER.search(words_of(column.header)) or all(map(_RATING.fullmatch, names))
    flags = all(name.isalpha() and is_flag(name) for name in names)
    return not (rated or flags or any(map(_MEASURED.fullmatch, names)))


def _is_dated(column: Column) -> bool:
    """Whether a column holds dates or years. Years of two digits count only where the header hints at them."""
    names = [text for text in column.distinct if not is_blank(text) and not is_error(text)]
    short = all(len(name) == 2 and name.isdigit() for name in names)
    return all(map(_DATED.search, names)) or (short and bool(_YEAR_HEADER.search(words_of(column.header))))


def _offsets(places: _Places, second: np.ndarray) -> pd.Series:
    """By joint, how much further on it starts under the second tag. Empty unless the tags share most joints."""
    a, b = (pd.Series(places.distance[rows]).groupby(places.joint[rows]).min() for rows in (~second, second))
    offsets = (b - a).dropna()
    return offsets if 2 * len(offsets) >= min(len(a), len(b)) else offsets.iloc[:0]


def _are_runs(places: _Places, second: np.ndarray, offsets: pd.Series, dated: bool) -> bool:
    if _repeats(places, second, dated, least_pairs=1 if dated else 2, least_share=0.3):
        return True
    if len(offsets) >= 3 and offsets.abs().median() > _BEYOND_A_JOINT_M:
        return True

    def lined_up(rows: np.ndarray, shift: np.ndarray | float) -> bool:
        """Taking an offset out lines up some features by itself, so more are asked for."""
        moved = replace(places, distance=places.distance - second * shift).select(rows)
        least_pairs = 3 if dated or places.deep.sum() < 8 else 4  # a shorter list cannot have four
        return _repeats(moved, second[rows], dated, least_pairs, least_share=0.5)

    if len(offsets) >= 3:
        drift = offsets.rolling(_DRIFT_JOINTS, center=True, min_periods=1).median()
        if lined_up(np.arange(len(second)), np.interp(places.joint, drift.index, drift)):
            return True
    # Where pits are dense, a joint's first is seldom the same one in both runs.
    start = np.lexsort((places.distance, places.joint))[:_STRETCH_ROWS]
    return lined_up(start, _commonest_offset(places.select(start), second[start]))


def _commonest_offset(places: _Places, second: np.ndarray) -> float:
    """The distance by which most features under the second tag follow one of their joint under the first."""
    a, b = places.select(~second), places.select(second)
    turn = np.abs((a.clock[:, None] - b.clock + 180) % 360 - 180)
    gaps = np.sort(
        (b.distance - a.distance[:, None])[(a.joint[:, None] == b.joint) & ~(turn > _SAME_PLACE_DEG)]
    )
    if not len(gaps):
        return 0.0
    ends = np.searchsorted(gaps, gaps + _SAME_PLACE_M / 2)
    best = np.argmax(ends - np.arange(len(gaps)))
    return float(np.median(gaps[best : ends[best]]))


def _repeats(places: _Places, second: np.ndarray, dated: bool, least_pairs: int, least_share: float) -> bool:
    """Whether a feature's nearest neighbour has the other tag far more often than chance would have it."""
    first, other = places.neighbours(_SAME_PLACE_M)
    across = second[first] != second[other]
    counts = np.bincount(second[places.deep], minlength=2)
    found = int(across.sum())
    if found < max(least_pairs, least_share * counts.min()):
        return False
    if not dated and np.mean(places.alike(first, other)[across]) < 0.5:
        return False
    # A short list cannot beat chance by much, so there most of its features must be paired.
    if found == len(first) and 2 * found > (counts.min() if dated else counts.max()):
        return True
    chance = 2 * counts.prod() / counts.sum() ** 2
    return found >= 0.65 * len(first) and bdtrc(found - 1, len(first), chance) < _BY_CHANCE


def note_repeats(
    joint: np.ndarray, distance: np.ndarray, clock: np.ndarray, length_mm: np.ndarray, findings: Findings
) -> None:
    """Warn where most features are listed twice and nothing tells the two apart."""
    sample = _first_joints(joint, findings.assessed)
    places = _Places(joint, distance, clock, length_mm, findings.assessed).select(sample)
    first, second = places.neighbours(_SAME_SPOT_M)
    twins = second[places.alike(first, second) & (places.joint[first] == places.joint[second])]
    if len(np.unique(places.joint[twins])) >= 3 and 2 * len(twins) >= 0.8 * len(sample):
        text = (
            "Most features have a near twin, as if two runs were listed together. Both are assessed, and "
            f"the first twin is in row {findings.rows[sample[twins.min()]]}. If a column tells the runs apart, "
            f"name it with {column_argument('run')}."
        )
        findings.notes.append(Note(text, warning=True))
