"""The words that lists use for their events, and what each makes a row."""

import enum
import re

from jaxrel.files.tables.headers import whole_words, words_of


class Kind(enum.IntEnum):
    """What a row is. The first two are assessed."""

    METAL_LOSS = 0
    MILL = 1
    WELD = 2
    REPAIR_START = 3
    REPAIR_END = 4
    IGNORE = 5
    REPAIR = 6  # a sleeve or wrap, with no word of which end
    UNKNOWN = 7


CHOICES = {kind.name.lower().replace("_", "-"): kind for kind in list(Kind)[:6]}

# Four-letter words are the codes of the Pipeline Operators Forum's specification.
_LOSS = (
    "(?:ext|int|external|internal)?(?:metal loss|wall loss|ml|corrosion)|corroded|corr|cocl|melo|erosion"
    "|pits?|pitting|pinhole|wall thinning|metal loss(?:corrosion|manufacturing|anomaly|cluster)"
)
_NOT_LOSS = (
    "(?:no|non|without) (?:metal loss|corrosion)|corrosion(?= (?:crack|coupon|probe|protection|inhibitor))"
)
_UNSURE = "possible|possibly|probable|probably|suspect|suspected|maybe|unlikely|unconfirmed|unverified"
_MAY_GROW = f"corrosion|corr|cocl|erosion|non|not|or|mill scale|{_UNSURE}"  # beside a word for the mill
# A mill that says where a feature is, as in "near Mill Creek", and not how it came about.
_MILL_AS_PLACE = (
    "mill (?:creek|road|rd|lane|street|river|brook|run|pond|hills?|farm|station|crossing|valve)"
    "|(?:near|at|by|to|of) (?:the |old )*mill(?! (?:anomal|defect|feature|flaw|fault|origin|related))"
    "|(?:paper|saw|sugar|flour|old) mill"
)
_MILL = (
    "metal loss manufacturing|mill|milling|milled|manufacturing|manufacture|manufactured|manuf|mfg|mfr|mfd|mnfg?"
    "|mian|miac|mife|mifc|manu|fabrication|rolling (?:defect|flaw|mark)|rolling$"
)
_SHAPE = (
    "clusters?|clus|internal|external|int|ext|general|gene|pitt|pinh|grooving|slotting|axgr|axsl|cigr|cisl"
)
CLUSTER = "clusters?|clus|cocl|miac"
FLAW = (
    "dents?|den[kp]|cracks?|cracking|crac|scc|gouges?|goug|gocl|laminations?|lami|inclusion|ovality|oval"
    "|wrinkle|wrin|buckle|buck|ripple|bulge|deformation|geometry|geometric|arc strike|arcs|spal|[gls]wan"
    "|(?:weld|seam) (?:\\w+ )?(?:anomaly|defect|feature|indication|irregularity)"
)
_FITTING = (
    "valves?|valv|bend|ben[bde]|elbow|tee|tap|off take|offt|flange|flan|fitting|support|anchor|casing|marker"
    "|agm|magnet|attachment|launcher|receiver|trap|recoat|coating|clamp|patch|stopple|anode|metal object"
    "|metal gain|additional metal|debris|comp|mark|adme|repa|repair|installation|seam|longitudinal|spiral"
)
_GIRTH_WELD = "girth weld|weld|gw|gwd|joint"
_WALL_CHANGE = "chwt|(?:wall thickness|wall|wt) change|change (?:in|of) wall"
_WELD = f"{_GIRTH_WELD}|{_WALL_CHANGE}"
_REPAIR = "sleeves?|wraps?|composite|clock spring|[wc]sl[be]"
_MAYBE_REPAIR = (
    r"repair|repa|clamp|patch|shells?|reinforce\w*|encirclement|armou?r plate|split tee|\w*(?:sleeve|wrap)s?"
)
_NOT_IN_PLACE = "shrink|shrinkable|temporary|proposed|planned|recommended|future|removed"
# Sleeves and wraps that hold no pressure, or that are not on the pipe.
_NOT_REPAIR = (
    "tape|coating|casing|marker|rock|insulating|insulation|thermal|concrete|crossing|road"
    f"|denso|petrolatum|wax|bitumen|pe|polyethylene|{_NOT_IN_PLACE}"
)
_DOUBTFUL_REPAIR = (
    f"{_NOT_IN_PLACE}|{_UNSURE}|to be|to install|not (?:yet|installed|found|fitted)|required|needed|scheduled"
    f"|pending|cancell?ed|missing|failed|leaking|cracked|damaged|disbonded|(?:no|without) (?:{_REPAIR})"
)
_START, _END = "start|starts|begin|begins|beginning|[wc]slb", "end|ends|stop|finish|[wc]sle"
ANY_LOSS = f"{_LOSS}|{_MILL}|{CLUSTER}"
# Parts whose row may give a wall, diameter or grade of their own: those in the line, and those put on it.
IN_LINE = "valves?|valv|flange|flan|fitting"
ATTACHED = (
    "tee|tap|off take|offt|support|anchor|casing|attachment|clamp|patch|stopple|anode|metal object|adme|repair"
    f"|repa|coating|recoat|shells?|{_REPAIR}"
)
# A shell is a sleeve only beside these words, since it is also a company's name.
_SHELL = (
    f"shells?|repair|repa|half|split|steel|metal|welded|full|encirclement|type|a|b|area|of|{_START}|{_END}"
)
_FILLER = (
    "pipe|anomaly|anom|feature|defect|area|of|field|cold|hot|welded|steel|plain|top|bottom|related|shell"
)
_PLAIN = "|".join((ANY_LOSS, FLAW, _WELD, _FITTING, _REPAIR, _SHAPE, _START, _END, _FILLER))


def says(pattern: str, words: str) -> bool:
    """Whether `words`, as `words_of` gives them, hold one of a pattern's."""
    return whole_words(pattern).search(words) is not None


def _only(pattern: str, words: str) -> bool:
    """Whether `words` hold nothing but a pattern's, and numbers."""
    words = " ".join(re.sub(r"\d+", " ", words).split())
    return bool(words) and not whole_words(pattern).sub("", words).strip()


def is_plain(text: str) -> bool:
    """Whether a text names an event and says nothing else, as "Girth weld 120" does and "near bend" does not."""
    return _only(_PLAIN, words_of(text))


def is_known(text: str) -> bool:
    """Whether a text has a word for some event."""
    return is_plain(text) or says(f"{ANY_LOSS}|{FLAW}|{_WELD}|{_FITTING}|{_REPAIR}", words_of(text))


def names_an_anomaly(text: str) -> bool:
    """Whether a text has a word for metal loss or another flaw."""
    return says(f"{ANY_LOSS}|{FLAW}", words_of(text))


def may_repair(text: str) -> bool:
    """Whether a text names a repair that may or may not hold the pressure, such as a clamp or a patch."""
    words = words_of(text)
    return says(_MAYBE_REPAIR, words) and not says(f"{_NOT_REPAIR}|recoat|{_END}", words)


def doubts_repair(text: str) -> bool:
    """Whether a text, said of a sleeve or wrap, leaves doubt that it is on the pipe and holds."""
    return "?" in text or says(_DOUBTFUL_REPAIR, words_of(text))


def is_wall_change(text: str) -> bool:
    """Whether a text names a change of wall and no weld."""
    return says(_WALL_CHANGE, words_of(text)) and not says(_GIRTH_WELD, words_of(text))


def repair_end(text: str) -> Kind:
    """Which end of a sleeve or wrap a text says that it is."""
    start, end = says(_START, words_of(text)), says(_END, words_of(text))
    return Kind.REPAIR if start == end else Kind.REPAIR_START if start else Kind.REPAIR_END


def classify(text: str) -> tuple[Kind, Kind]:
    """What an event's words make a row that gives a depth, and one that gives none."""
    words = whole_words(_NOT_LOSS).sub("fitting", words_of(text))
    words = whole_words(_MILL_AS_PLACE).sub("place", words)
    doubtful = says(_MAY_GROW, words) or "?" in text
    loss = Kind.MILL if says(_MILL, words) and not doubtful else Kind.METAL_LOSS
    if says(_LOSS, words):
        return loss, Kind.IGNORE if says(f"{_START}|{_END}", words) else loss
    if re.match(r"(near|close to|next to|adjacent|under|affecting)\b", words) and not says(CLUSTER, words):
        # This says where the row is, and not what.
        return Kind.UNKNOWN, Kind.IGNORE
    if says(FLAW, words):
        return Kind.IGNORE, Kind.IGNORE
    if says(_REPAIR, words) or (says("shells?", words) and _only(_SHELL, words)):
        kind = Kind.IGNORE if says(_NOT_REPAIR, words) else repair_end(text)
        return Kind.UNKNOWN, kind
    if says(_MILL, words):
        return loss, Kind.IGNORE
    if says(CLUSTER, words) and says(f"{_WELD}|{_FITTING}", words):  # the rest says where it lies
        return loss, Kind.IGNORE
    if says(_WELD, words) and not says("seam|longitudinal|spiral|repair|deposit|insulating", words):
        return Kind.UNKNOWN, Kind.WELD
    if says(_FITTING, words):
        return Kind.IGNORE, Kind.IGNORE
    if says(_SHAPE, words):
        return loss, loss
    return (Kind.UNKNOWN if words else loss), Kind.IGNORE
