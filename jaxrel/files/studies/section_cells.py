"""The cells of a table of sections that are no plain numbers: sums of money, and words for soils and impacts."""

import re
from dataclasses import replace

import numpy as np

from jaxrel.files.errors import listing
from jaxrel.files.tables import cells
from jaxrel.files.tables.columns import Column
from jaxrel.files.tables.headers import words_of
from jaxrel.files.units import factor

_SIGNS = {"£": "GBP", "€": "EUR", "¥": "JPY", "₹": "INR"}
_CURRENCY = re.compile(
    r"(?:US|CA|AU|NZ|[AC])?\$|[£€¥₹]|GBP|EUR|USD|CAD|AUD|NZD|CHF|JPY|CNY|INR|SEK|NOK|DKK|ZAR|PLN|CZK|BRL|MXN|SGD"
)
_SCALES = {"k|thousands?|'?000'?s?|x?1000s?": 1e3, r"m|mn|mm|mio\.?|millions?": 1e6, "b|bn|billions?": 1e9}
_PER = re.compile(r"(?:/|\bper\b) ?(\d*) ?([^\W\d_]+\^?\d?)")
_CODE = re.compile(rf"\b([km]?)(?:{_CURRENCY.pattern}|euros?|pounds|dollars)\b", re.IGNORECASE)
# Words of a header that change what its sums mean, in a way that `money` cannot follow.
_UNCLEAR = re.compile(
    r"\d.*|x\d.*|%|t|unit|rate|(dai|week|month|quarter)ly|hundreds?|lakhs?|crores?|tsd|mrd"
    r"|teur|tausend|millionen|milliers|millones|miles|mln|tys|тыс\w*|млн|млрд|\w*[千万萬亿億]\w*"
)

_DEGREES = {"low": "low|l|minor", "medium": "medium|med|m|moderate", "high": "high|h|major|severe"}
# For each field, its classes and the words that mean them. Of several in one cell, the first here wins.
WORDS = {
    "soil": {
        "sand": "sands?|sandy|silts?|silty",
        "gravel": "gravels?|gravell?y|low plasticity clays?|clays? (of |with )?low plasticity|lean clays?",
        "clay": "clays?",
    },
    "groundwater": {
        "above": "above|over|high",
        "level": "level|same( line)?|at",
        "below": "below|under|low|dry",
    },
    "location": {
        "high": f"commercial|{_DEGREES['high']}",
        "medium": f"residential|{_DEGREES['medium']}",
        "low": f"industrial|rural|agricultural|{_DEGREES['low']}",
    },
    "function": {
        "high": f"trunk|transmission|{_DEGREES['high']}",
        "medium": _DEGREES["medium"],
        "low": f"collector|local|{_DEGREES['low']}",
    },
} | {name: dict(reversed(_DEGREES.items())) for name in ("seismic", "size", "depth")}


def class_of(name: str, text: str) -> str | None:
    """The class that some words name; a mixed soil, such as sandy gravel, is its worst part."""
    words = words_of(text)
    if name == "groundwater":  # "level" also ends "below pipe level"
        words = re.sub(r"(?<=.) level$|^(water )?level (?=above|below)", "", words)
        if re.search(r"\b(ground(?! water)|surface)\b", words):  # which says where the pipe is not
            return "above" if re.match(r"(at|above)\b", words) else None
    if re.search(r"\b(no|not|non)\b", words):
        return None
    return next(
        (word for word, pattern in WORDS[name].items() if re.search(rf"\b({pattern})\b", words)), None
    )


def choices(name: str) -> str:
    """What a cell of this field may say."""
    extra = {
        "soil": ["silt"],
        "location": ["commercial", "residential", "industrial"],
        "function": ["trunk", "collector"],
    }
    return f"Write one of {listing([*WORDS[name], *extra.get(name, [])])}"


def _scale_of(word: str) -> float | None:
    return next((size for words, size in _SCALES.items() if re.fullmatch(words, word.strip().lower())), None)


def currencies(column: Column) -> set[str]:
    found = (_CURRENCY.findall(text) for text in (column.header, *column.distinct))
    return {"$" if "$" in sign else _SIGNS.get(sign, sign) for signs in found for sign in signs}


def _money_header(text: str) -> str:
    """A header in lower case, without its currency and what only looks like a multiple: O&M, or 2016 prices."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_", " ", text)
    text = _CODE.sub(r" \1 ", _CURRENCY.sub(" ", text)).lower()
    text = re.sub(r"\bo ?(&|\+|/|and)? ?m\b|\b(19|20)\d\d(/\d\d)?\b", " ", text)
    text = re.sub(r"10 ?\^ ?([369])\b", lambda power: f" {'kmb'[int(power[1]) // 3 - 1]} ", text)
    return re.sub(r"\b1[,. ]000\b", "1000", text)


def money(column: Column, length_km: np.ndarray | None) -> np.ndarray:
    """Sums such as `£1 million`, `20,000` or `1.5M EUR`. A header may scale them: `[£k]`, or `[£/km]`."""
    header = _money_header(column.header)
    words = re.findall(r"[\w']+|%", _PER.sub(" ", header))
    if unclear := [word for word in words if _UNCLEAR.fullmatch(word) and not _scale_of(word)]:
        cure = (
            "Give the sum for the section, maintenance for a year, with a unit such as [£], [k EUR] or [$/km]"
        )
        raise column.error(f"{listing(unclear)} in the header leaves its unit in doubt", cure)
    scales = {_scale_of(word) for word in words} - {None}
    if len(scales) > 1:
        raise column.error("the header gives two multiples", "Keep one, as in [£ million]")
    texts, own = [], []
    for text in column.distinct:
        bare = _CURRENCY.sub("", text).strip()
        match = re.fullmatch(r"(.*\d) ?([A-Za-z][A-Za-z.]*)", bare)
        own.append(_scale_of(match[2]) if match else None)
        texts.append(match[1] if match and own[-1] else bare)
    marks = cells.decimal_marks(
        text for text, exact in zip(texts, column.exact, strict=True) if np.isnan(exact)
    )
    decimal = column.decimal or (marks.pop() if len(marks) == 1 else None)
    values = replace(column, distinct=texts, unit=None, decimal=decimal).numbers()
    column.refuse(values < 0, "is negative", "Correct the cell")
    shared = scales.pop() if scales else 1.0
    values = values * np.array([size or shared for size in own])[column.codes]
    for count, unit in _PER.findall(header):
        if (size := factor(unit, "km")) is not None:
            if length_km is None or np.isnan(length_km).any():
                raise column.error(
                    f"is a cost per {unit}, but not every section has a length", "Give the lengths"
                )
            values = values * length_km / (size * max(int(count or 1), 1))
        elif count or not re.fullmatch("y|yr|year|a|annum|год|年|failure|event|section", unit):
            raise column.error(
                f"is a cost per {count} {unit}".replace("  ", " "),
                "Give it for the whole section, and maintenance for a year",
            )
    return values
