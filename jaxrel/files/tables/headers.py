"""Recognise a column by the meaning of its header and by its unit."""

import functools
import re
import unicodedata
from dataclasses import dataclass

from jaxrel.files.units import factor, known_unit

_BRACKETS = re.compile(r"\[([^\]]*)\]|\(((?:[^()]|\(\w\))*)\)|\{([^}]*)\}")
_WIDE_MARKS = str.maketrans("（）［］【】，％", "()[][],%")
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
# A unit that ends a header, as in "MaxDepth_mm", "Depth %WT", "WT, in." or "length in mm".
_SUFFIX = re.compile(r"(?:[\s_,/-]+(?:in\s+)?|(?=[%°])|(?<=[a-z])(?=[A-Z]))")


@dataclass(frozen=True)
class Field:
    """A column that a reader looks for.

    Patterns are regular expressions for whole words of the header, which is first put in lower case,
    split at punctuation and capitals, and rid of its unit: `Max.Depth_mm` is matched as `max depth`.
    """

    name: str
    """A header that says just this always matches. Options refer to the field by it."""
    means: tuple[str, ...] = ()
    """Patterns that say this meaning, the surest first."""
    filler: str = ""
    """Words that may stand beside them. A header with any other word is a second choice."""
    avoid: str = ""
    """Words that mark a look-alike."""
    units: tuple[str, ...] = ()
    """Units of the kinds that the column may have, the preferred kind first."""
    numeric: bool = False
    """Holds numbers, though it has no unit."""
    required: bool = False
    strict: bool = False
    """Take no second choice."""
    several: bool = False
    """Every match is wanted, so two are no ambiguity."""
    last_resort: str = ""
    """A pattern that says this meaning only if no other column does."""
    expected: bool = False
    """Tells the table from others, as a required field does, though the reader can do without it."""
    on_demand: bool = False
    """May go unused, so two matches are an error only once the column is asked for."""


@dataclass(frozen=True)
class Header:
    """A header taken apart."""

    words: str
    unit: str | None
    note: str | None
    """Bracketed text that is no common unit. It may be a rare one."""


def words_of(text: str) -> str:
    """Lower-case words without accents, split at punctuation and at capitals inside a word."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    spaced = _CAMEL.sub(" ", plain.replace("#", " no ").replace("+", " plus ").replace("±", " tol "))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


@functools.lru_cache(maxsize=8192)
def parse_header(text: str) -> Header:
    """Split a header into its words and its unit."""
    text = " ".join(text[:300].translate(_WIDE_MARKS).split())
    unit = note = None
    for match in _BRACKETS.finditer(text):
        inside = match[match.lastindex or 0].strip()
        if found := known_unit(inside):
            unit, text = unit if unit == "%" else found, text.replace(match[0], " ")
        elif inside:
            note = inside
    text = text.strip(" *:")
    for gap in _SUFFIX.finditer(text, 1):
        if (found := known_unit(text[gap.end() :])) and unit in (None, found):
            unit, text = found, text[: gap.start()]
            break
    if unit is None and "%" in text:
        unit = "%"
    return Header(words_of(text), unit, None if unit else note)


@functools.cache
def whole_words(pattern: str) -> re.Pattern[str]:
    """A pattern for whole words. Its spaces are optional, since `GIRTHWELD` has no capitals to split at."""
    return re.compile(rf"\b(?:{pattern.replace(' ', ' ?')})\b" if pattern else r"(?!)")


@functools.cache
def _run_together(field: Field, pattern: str) -> re.Pattern[str]:
    filler = f"(?:{field.filler.replace(' ', '')}){{0,3}}" if field.filler else ""
    return re.compile(f"{filler}(?:{pattern.replace(' ', '')}){filler}")


def rank(field: Field, text: str) -> tuple[int, int, int] | None:
    """How well a header says a field's meaning, the lowest being best; None if it does not."""
    header = parse_header(text)
    kind = 0
    if header.unit and field.units:
        kinds = [i for i, unit in enumerate(field.units) if factor(header.unit, unit) is not None]
        if not kinds:
            return None
        kind = kinds[0]
    elif field.units:
        kind = len(field.units)
    elif header.unit and field.means and not field.numeric:
        return None  # "Joint [ft]" is no label
    name = words_of(field.name)
    if name in (
        header.words,
        words_of(text),
        words_of(_BRACKETS.sub(" ", text)) if not field.means else None,
    ):
        return (0, 0, kind)
    if whole_words(field.avoid).search(header.words):
        return None
    together = header.words.replace(" ", "")
    for order, pattern in enumerate(field.means):
        if _run_together(field, pattern).fullmatch(together):
            return (0, order, kind)
    if not field.strict:
        for order, pattern in enumerate(field.means):
            # A lone letter, such as t for the wall, means nothing among unknown words.
            if any(len(hit[0]) > 1 for hit in whole_words(pattern).finditer(header.words)):
                return (1, order, kind)
    # One word without a unit, such as "Position", says too little.
    telling = header.unit or " " in header.words
    if field.last_resort and telling and _run_together(field, field.last_resort).fullmatch(together):
        return (2, 0, kind)
    return None
