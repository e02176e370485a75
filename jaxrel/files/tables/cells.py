"""Turn the text of cells into numbers and labels, in either convention of decimal mark."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

_BLANKS = {"", "-", "--", "---", "–", "—", "n/a", "n.a.", "na", "nan", "null", "none", "\\n"}
NOT_CALCULATED = "#NOT CALCULATED!"
"""Stands for a formula whose result the workbook does not hold."""
# What a spreadsheet shows for a failed formula, in any of its languages: #N/A, #REF!, #WERT!, #¡DIV/0!, Err:502.
# A row of # is a number that was saved as a narrow column showed it.
_NOT_AVAILABLE = re.compile(r"#(N/[ADB]|NV|Н/Д|I/T|SAKNAS!|PUUTTUU!|YOK|HIÁNYZIK)!?", re.IGNORECASE)
_ERROR = re.compile(
    rf"{_NOT_AVAILABLE.pattern}|#[¡¿]?[^\W\d][\w/. ]{{1,20}}[!?]|#GETTING_DATA|#{{3,}}|Err: ?\d{{3}}",
    re.IGNORECASE,
)
# Drops invisible characters, and turns the minus sign and full-width digits into their plain forms.
_PLAIN = str.maketrans("−０１２３４５６７８９．", "-0123456789.", "\ufeff\u200b\u200e\u200f\x00\x1a")
_NUMBER = re.compile(
    r"([-+]?) ?((?:\d|[.,]\d)(?:[\d.,]|[ '’](?=\d{3}))*)([eE][-+]?\d+)? ?(\D.{0,15})?", re.ASCII
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# For each decimal mark, the numbers that only it explains, one to a line: 1.5, 0.344, 1234.567, 1,234,567.
_EVIDENCE = {
    mark: re.compile(
        rf"^[-+±]?(?:\d*[{mark}](?:\d{{1,2}}|\d{{4,}})|(?:0|\d{{4,}})?[{mark}]\d{{3}}"
        rf"|\d{{1,3}}(?:[{group} ]\d{{3}})+[{mark}]\d+|\d{{1,3}}(?:[{group}]\d{{3}}){{2,}})(?![\d.,])",
        re.MULTILINE,
    )
    for mark, group in (".,", ",.")
}


class AmbiguousNumber(ValueError):
    """A number such as 1,025, whose mark may be a decimal one or group the thousands."""


def clean(cell: Any) -> str:
    """A cell as text without padding."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = " ".join(text.translate(_PLAIN).split())
    return text.strip()


def is_blank(text: str) -> bool:
    """Whether cleaned text is empty, or one of the usual ways to say that there is no value."""
    return len(text) <= 4 and text.lower() in _BLANKS


def is_error(text: str) -> bool:
    """Whether cleaned text is a spreadsheet's error. It hides a value, so it is never taken for a blank."""
    return text[:1] in "#E" and _ERROR.fullmatch(text) is not None


def is_not_available(text: str) -> bool:
    """Whether cleaned text is #N/A, the error of a look-up that found nothing."""
    return text[:1] == "#" and _NOT_AVAILABLE.fullmatch(text) is not None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of the texts prove to be in use."""
    lines = "\n".join(texts)
    return {
        mark for mark, pattern in _EVIDENCE.items() if ("," in lines or mark == ".") and pattern.search(lines)
    }


def parse_number(text: str, decimal: str | None) -> tuple[float, str | None]:
    """A number and the unit written after it. `decimal` settles numbers that can be read in two ways."""
    match = _NUMBER.fullmatch(text.removeprefix("'"))
    if not match:
        raise ValueError(text)
    sign, digits, exponent, unit = match.groups()
    digits = re.sub("[ '’]", "", digits)
    marks = re.findall("[.,]", digits)
    if _EITHER_WAY.fullmatch(digits) and not exponent:
        if decimal is None:
            raise AmbiguousNumber(text)
    elif marks:
        decimal = marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]
    whole, _, part = digits.partition(decimal or ".")
    if not re.fullmatch(r"\d*|[1-9]\d{0,2}([.,]\d{2,3})*[.,]\d{3}", whole):
        raise ValueError(text)
    value = float(f"{sign}{re.sub('[.,]', '', whole)}.{part}{exponent or ''}")
    if not math.isfinite(value):
        raise ValueError(text)
    return value, unit


def plain_numbers(texts: list[str], decimal: str | None) -> np.ndarray | None:
    """All texts as numbers at once, with NaN for empty ones; None if any needs `parse_number`."""
    lines = "\n".join(texts)
    if re.search(rf"[^-+\deE\n{decimal or ''}]", lines, re.ASCII):
        return None
    try:
        values = np.array([float(text or "nan") for text in lines.replace(",", ".").split("\n")])
    except ValueError:
        return None
    return None if np.isinf(values).any() or len(values) != len(texts) else values


def label(text: str, decimal: str | None, grouped: bool = False) -> str:
    """A name such as a joint's, without what a spreadsheet adds to one that looks like a number.

    `grouped` says that the column may have marks between thousands.
    """
    if text.startswith("'") and text.lstrip("' ")[:1] in tuple("=+-@"):
        return text[1:]  # the guard that `write_csv` puts before a formula
    if text.isdigit() or not text[-1:].isdigit():
        return text
    if re.fullmatch(r"\d[.,]\d+[eE][-+]\d\d?", text):
        return clean(float(text.replace(",", ".")))
    group = {".": ",", ",": "."}.get(decimal or "")
    if grouped and group and re.fullmatch(rf"[1-9]\d{{0,2}}([{group} ]\d{{3}})+([{decimal}]\d+)?", text):
        text = re.sub(f"[{group} ]", "", text)
    if decimal == ",":
        text = re.sub(r"^(-?\d+),(\d+)$", r"\1.\2", text)
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", text)
