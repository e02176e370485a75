"""Check by their values that the distance is an odometer, and that the length is the feature's."""

import re

import numpy as np
import pandas as pd

from jaxrel.files.arguments import column_argument
from jaxrel.files.errors import InputError, quote
from jaxrel.files.inspection.findings import Findings, Note
from jaxrel.files.inspection.joints import WELD_SLACK_M
from jaxrel.files.tables import Table
from jaxrel.files.tables.columns import Column
from jaxrel.files.tables.headers import parse_header
from jaxrel.files.units import factor

# Rank correlations of the distance with the order of the joints. One that restarts halfway gives about 0.5.
_IN_ORDER, _MOSTLY_IN_ORDER = 0.999, 0.9
_ALONG_UNITS, _SIZE_UNITS = ("m", "km", "ft", "mi"), ("mm", "cm", "in")
_ALONG = re.compile(r"dist|odo|wheel|chain|station|log|\bkp\b|abs|weg|strecke|дист|расст|одометр|里程")
_NOT_ALONG = re.compile(r"\b[xyzhl]\b|east|north|elev|alt|height|lat|lon|len|lng|depth|cover|utm|gps")
_SURELY_ALONG = re.compile(r"odo|\bod\b|wheel|chain|station|log|\bkp\b|abs")
_FROM_ELSEWHERE = re.compile(r"\b(to|rel|relative|weld|gw|marker|agm|remaining|previous|prev|old)\b")
_WIDER_SPAN = 1.5  # more than odometers and surveyed chainages differ by
_LENGTH = re.compile(
    r"\bl\b|len|ln?gth|lng|\blg\b|\bln\b|axial|\bax\b|extent|lange|laenge|long|lung|compr|длин|长度"
)
_NOT_LENGTH = re.compile(r"joint|jnt|\bjt?\b|pipe|spool|tol|eff|longitude|dist|pos|seam|weld")
_OTHER_SIZE = re.compile(r"wid|\b[wtd]\b|wt|wall|thick|dep|dia|\b[oi]d\b|circ|oval|dent")
_RARE_LENGTH_MM = 3_000.0
_USUAL_JOINTS = ((11.0, 13.0), (36.0, 43.0))  # a 40 ft joint, in metres and in feet
_ANY_JOINT = (5.0, 82.0)  # from a short one in metres to a long one in feet
_AS_WELD_SPACING = (0.98, 1.02)  # a joint's stated length over the distance between its welds
_FOOT_M = 0.3048


def _numbers(column: Column) -> np.ndarray:
    """A column's numbers in whatever unit it has; NaN for its other cells."""
    try:
        return column.parse(column.unit)[0]
    except InputError:
        return np.full(len(column.codes), np.nan)


def _agreement(values: np.ndarray, orders: list[np.ndarray]) -> float:
    """The strongest rank correlation, rising or falling, of the known `values` with one of the `orders`."""
    known = ~np.isnan(values)
    if known.sum() < 3 or not np.ptp(values[known]):
        return 0.0
    ranks = lambda numbers: pd.Series(numbers[known]).rank()
    return max(abs(ranks(values).corr(ranks(order))) for order in orders)


def _label_order(labels: np.ndarray) -> np.ndarray:
    """Each label's place when they are sorted as a person would: A-9 before A-10."""
    keys = [re.sub(r"(?<![\d.])\d+", lambda number: number[0].zfill(12), label) for label in labels]
    return np.argsort(np.argsort(np.array(keys, dtype=object)))


def _question(column: Column, other: Column, problem: str) -> InputError:
    """The error that asks whether `other` should be taken in place of `column`."""
    cure = f"Give {other.option(column.name)}, or {column.option(column.name)} to keep this one"
    return column.error(problem, cure)


def _could_be_odometer(column: Column) -> bool:
    words = parse_header(column.header).words
    return bool(_ALONG.search(words) or (column.unit in _ALONG_UNITS and not _NOT_ALONG.search(words)))


def _outruns(other: Column, rival: np.ndarray, start_m: np.ndarray, labels: np.ndarray) -> bool:
    """Whether `other` rises from joint to joint, and either far faster than the distance or against it.

    Over a few joints, the distance to a weld or a marker may well be in order by chance. `rival` and `start_m`
    are where each joint starts by the two columns.
    """
    words, known = parse_header(other.header).words, ~np.isnan(rival)
    metres = factor(other.unit, "m") if other.unit else None
    if metres is None or known.sum() < 2 or _FROM_ELSEWHERE.search(words):
        return False
    faster = metres * np.ptp(rival[known]) > _WIDER_SPAN * np.ptp(start_m[known])
    if not faster and not _ALONG.search(words):
        return False
    order = np.argsort(_label_order(labels[known]))
    rises, falls = np.diff(rival[known][order]) > 0, np.diff(start_m[known][order]) < 0
    return bool(rises.all() and (faster or falls.all()))


def check_odometer(
    table: Table, joint: np.ndarray, distance: np.ndarray, named: bool, findings: Findings
) -> bool:
    """Whether the distance runs along the line, and does not start again at each weld or marker.

    If it does not and another column does, the user is asked, unless the column was `named`.
    """
    rows = (joint != "") & ~np.isnan(distance)
    number, labels = pd.factorize(joint[rows])
    of_joint = lambda values: pd.Series(values[rows]).groupby(number).min().to_numpy()
    start, orders = of_joint(distance), [np.arange(len(labels))]
    column = table["distance"]
    others = [] if named else list(filter(_could_be_odometer, table.spare + table.samples))
    if len(labels) > 1 and not _SURELY_ALONG.search(parse_header(column.header).words):
        for other in others:
            if _outruns(other, of_joint(_numbers(other)), start, labels):
                raise _question(column, other, f"does not rise along the line as {quote(other.header)} does")
    if len(labels) < 3 or _agreement(start, orders) >= _IN_ORDER:
        return True
    orders.append(_label_order(labels))  # the list may be sorted by something else, such as depth
    agreement = _agreement(start, orders)
    if agreement >= _IN_ORDER:
        return True
    for other in others:
        rival = of_joint(_numbers(other))
        own, its = _agreement(np.where(np.isnan(rival), np.nan, start), orders), _agreement(rival, orders)
        if own < _IN_ORDER <= its or own < _MOSTLY_IN_ORDER <= its:
            problem = f"does not rise from joint to joint as an odometer does, but {quote(other.header)} does"
            raise _question(column, other, problem)
    # Labels that are neither numbers nor listed in their order may say nothing of a joint's place.
    ordered = _agreement(orders[1].astype(float), orders[:1]) >= _MOSTLY_IN_ORDER
    if agreement >= _MOSTLY_IN_ORDER or not (ordered or all(label[0].isdigit() for label in labels)):
        return True
    text = (
        f"{quote(column.header)} does not rise from joint to joint, so it may be the distance to a weld or a "
        "marker. It cannot place a dig, and a sleeve repairs only features of its own joint. If the list has "
        f"an odometer, name it with {column_argument('distance')}."
    )
    findings.notes.append(Note(text, warning=True))
    return False


def check_lengths(
    table: Table,
    joint: np.ndarray,
    spacing_m: np.ndarray,
    length_mm: np.ndarray,
    named: bool,
    findings: Findings,
) -> None:
    """Look for the joint's length in place of the feature's. `joint` numbers each row's joint."""
    column, rows = table["length"], findings.assessed
    lengths = _numbers(column)[rows]
    # Only a column without a unit can have been given a wrong one, which would hide what it is.
    by_joint = parse_header(column.header).unit is None and _one_per_joint(lengths, joint[rows])
    too_long = 2 * np.count_nonzero(rows & (length_mm > _RARE_LENGTH_MM)) > rows.sum()
    if not (by_joint or too_long):
        return
    other = None if named else _other_length(table, rows)
    rival = (
        other is not None
        and _is_named_length(other)
        and np.nanmedian(_numbers(other)[rows]) < np.median(lengths)
    )
    if too_long:
        sign = f"Most features are over {_RARE_LENGTH_MM / 1000:g} m long"
    elif _like_joints(lengths, spacing_m[rows]) or (rival and _mostly_within(lengths, _ANY_JOINT)):
        sign = "The features are all about as long as a joint, if their lengths are in metres or feet"
    else:
        return
    if other is not None:
        problem = f"may be the length of the joint, and {quote(other.header)} that of the feature. {sign}"
        raise _question(column, other, problem)
    text = f"{sign}. Is {quote(column.header)} the length of the joint, or in another unit?"
    findings.notes.append(Note(text, warning=True))


def _one_per_joint(lengths: np.ndarray, joint: np.ndarray) -> bool:
    return len(lengths) > 1 and bool(pd.Series(lengths).groupby(joint).nunique().max() == 1)


def _mostly_within(values: np.ndarray, bounds: tuple[float, float]) -> bool:
    return bool(np.mean((bounds[0] <= values) & (values <= bounds[1])) >= 2 / 3)


def _like_joints(lengths: np.ndarray, spacing_m: np.ndarray) -> bool:
    """Whether bare numbers, as metres or feet, are mostly the spacing of their welds or that of usual joints."""
    if not np.ptp(lengths):
        return False
    known = np.isfinite(spacing_m)
    shares = lengths[known] / spacing_m[known]
    if known.sum() > 1 and any(_mostly_within(unit * shares, _AS_WELD_SPACING) for unit in (1.0, _FOOT_M)):
        return True
    # Pits are sized in whole millimetres, and joints to a fraction of a metre or a foot.
    return bool((lengths % 1).any()) and any(_mostly_within(lengths, usual) for usual in _USUAL_JOINTS)


def _is_named_length(column: Column) -> bool:
    return _LENGTH.search(parse_header(column.header).words) is not None


def _other_length(table: Table, rows: np.ndarray) -> Column | None:
    """A column that was not taken, and that could be the length of the features."""
    found = []
    for column in table.spare + table.samples:
        words = parse_header(column.header).words
        named = _is_named_length(column)
        sized = column.unit in _SIZE_UNITS and not _OTHER_SIZE.search(words)
        if (named or sized) and not _NOT_LENGTH.search(words) and (_numbers(column)[rows] > 0).any():
            found.append((not named, column))
    return min(found, key=lambda item: item[0])[1] if found else None


def weld_spacing(weld: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """For each row, the distance between the welds on either side of it; infinite where one is lacking."""
    welds = np.unique(distance[weld & ~np.isnan(distance)])
    return np.diff(welds, prepend=-np.inf, append=np.inf)[np.searchsorted(welds, distance, side="right")]


def check_within_joints(spacing_m: np.ndarray, length_mm: np.ndarray, findings: Findings) -> None:
    """Warn of features that are longer than the pipe between the welds on either side of them."""
    too_long = findings.assessed & (length_mm / 1000 > spacing_m + 2 * WELD_SLACK_M)
    text = "Features that are longer than their joint: {rows}. Check the length and its unit."
    findings.note(too_long, text, warning=True)
