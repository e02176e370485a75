"""Check by their values that the distance is an odometer, and that the length is the feature's."""

import re

import numpy as np
import pandas as pd

from jaxrel.files.columns import Column
from jaxrel.files.errors import InputError, quote
from jaxrel.files.headers import parse_header
from jaxrel.files.inspection.findings import Findings, Note
from jaxrel.files.inspection.joints import WELD_SLACK_M
from jaxrel.files.tables import Table

# Rank correlations of the distance with the order of the joints. One that restarts halfway gives about 0.5.
_IN_ORDER, _MOSTLY_IN_ORDER = 0.999, 0.9
_ALONG_UNITS, _SIZE_UNITS = ("m", "km", "ft", "mi"), ("mm", "cm", "in")
_ALONG = re.compile(r"dist|odo|chain|station|log|\bkp\b|abs|weg|strecke|дист|расст|одометр|里程")
_NOT_ALONG = re.compile(r"\b[xyzhl]\b|east|north|elev|alt|height|lat|lon|len|lng|depth|cover|utm|gps")
_LENGTH = re.compile(
    r"\bl\b|len|ln?gth|lng|\blg\b|\bln\b|axial|extent|lange|laenge|long|lung|compr|длин|长度"
)
_NOT_LENGTH = re.compile(r"joint|jnt|\bjt?\b|pipe|spool|tol|eff|longitude|dist|pos|seam|weld")
_OTHER_SIZE = re.compile(r"wid|\b[wtd]\b|wt|wall|thick|dep|dia|\b[oi]d\b|circ|oval|dent")
_RARE_LENGTH_MM = 3_000.0
_USUAL_JOINTS = ((11.0, 13.0), (36.0, 43.0))  # a 40 ft joint, in metres and in feet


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
    if len(labels) < 3 or _agreement(start, orders) >= _IN_ORDER:
        return True
    orders.append(_label_order(labels))  # the list may be sorted by something else, such as depth
    column, agreement = table["distance"], _agreement(start, orders)
    if agreement >= _IN_ORDER:
        return True
    for other in [] if named else table.spare + table.samples:
        words = parse_header(other.header).words
        if _ALONG.search(words) or (other.unit in _ALONG_UNITS and not _NOT_ALONG.search(words)):
            rival = of_joint(_numbers(other))
            own = _agreement(np.where(np.isnan(rival), np.nan, start), orders)
            if own < _IN_ORDER <= _agreement(rival, orders) or own < _MOSTLY_IN_ORDER <= _agreement(
                rival, orders
            ):
                problem = (
                    f"does not rise from joint to joint as an odometer does, but {quote(other.header)} does"
                )
                cure = f"Give {other.option('distance')}, or {column.option('distance')} to keep this one"
                raise column.error(problem, cure)
    # Labels that are neither numbers nor listed in their order may say nothing of a joint's place.
    ordered = _agreement(orders[1].astype(float), orders[:1]) >= _MOSTLY_IN_ORDER
    if agreement >= _MOSTLY_IN_ORDER or not (ordered or all(label[0].isdigit() for label in labels)):
        return True
    text = (
        f"{quote(column.header)} does not rise from joint to joint, so it may be the distance to a weld or a "
        "marker. It cannot place a dig, and a sleeve repairs only features of its own joint. If the list has "
        "an odometer, name it with --column 'distance=HEADER'."
    )
    findings.notes.append(Note(text, warning=True))
    return False


def check_lengths(
    table: Table, joint: np.ndarray, length_mm: np.ndarray, named: bool, findings: Findings
) -> None:
    """Look for the joint's length in place of the feature's. `joint` numbers each row's joint."""
    column, rows = table["length"], findings.assessed
    if 2 * np.count_nonzero(rows & (length_mm > _RARE_LENGTH_MM)) > rows.sum():
        sign = f"Most features are over {_RARE_LENGTH_MM / 1000:g} m long"
    elif parse_header(column.header).unit is None and _like_joints(_numbers(column)[rows], joint[rows]):
        sign = "The features are all about as long as a joint, if their lengths are in metres or feet"
    else:
        return
    if not named and (other := _other_length(table, rows)):
        problem = f"may be the length of the joint, and {quote(other.header)} that of the feature. {sign}"
        raise column.error(
            problem, f"Give {other.option('length')}, or {column.option('length')} to keep this one"
        )
    text = f"{sign}. Is {quote(column.header)} the length of the joint, or in another unit?"
    findings.notes.append(Note(text, warning=True))


def _like_joints(lengths: np.ndarray, joint: np.ndarray) -> bool:
    """Whether bare numbers differ between joints but not within one, and are mostly those of usual joints."""
    if not len(lengths) or not np.ptp(lengths):
        return False
    if max(np.mean((low <= lengths) & (lengths <= high)) for low, high in _USUAL_JOINTS) < 2 / 3:
        return False
    return bool(pd.Series(lengths).groupby(joint).nunique().max() == 1)


def _other_length(table: Table, rows: np.ndarray) -> Column | None:
    """A column that was not taken, and that could be the length of the features."""
    found = []
    for column in table.spare + table.samples:
        words = parse_header(column.header).words
        named = _LENGTH.search(words)
        sized = column.unit in _SIZE_UNITS and not _OTHER_SIZE.search(words)
        if (named or sized) and not _NOT_LENGTH.search(words) and (_numbers(column)[rows] > 0).any():
            found.append((not named, column))
    return min(found, key=lambda item: item[0])[1] if found else None


def check_within_joints(
    weld: np.ndarray, distance: np.ndarray, length_mm: np.ndarray, findings: Findings
) -> None:
    """Warn of features that are longer than the pipe between the welds on either side of them."""
    welds = np.unique(distance[weld & ~np.isnan(distance)])
    spacing = np.diff(welds, prepend=-np.inf, append=np.inf)[np.searchsorted(welds, distance, side="right")]
    too_long = findings.assessed & (length_mm / 1000 > spacing + 2 * WELD_SLACK_M)
    text = "Features that are longer than their joint: {rows}. Check the length and its unit."
    findings.note(too_long, text, warning=True)
