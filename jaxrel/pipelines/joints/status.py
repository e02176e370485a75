"""Whether a joint's probabilities can be trusted, in the words of joints.csv."""

from typing import NamedTuple

import numpy as np

from jaxrel.model.status import Status


class _Meaning(NamedTuple):
    engine_status: Status
    cure: str


# A status's code is its place here. Checkpoints store the codes, so new ones go at the end.
_MEANINGS = {
    "ok": _Meaning(Status.OK, ""),
    "imprecise": _Meaning(Status.BUDGET_SPENT, "use method='auto' with more samples or a lower target_cov"),
    "no design point": _Meaning(Status.NO_DESIGN_POINT, "use method='auto'"),
    "not a number": _Meaning(Status.NAN_IN_LIMIT_STATE, "check the units of the features"),
    "sampling disagrees": _Meaning(Status.METHODS_DISAGREE, "use method='auto'"),
}
OK, IMPRECISE, UNCONVERGED, INVALID, DISAGREES = range(len(_MEANINGS))


class _JointStatus(str):
    """A string that also equals the engine's `Status` of the same meaning, so that `== Status.OK` works."""

    __slots__ = ()
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Status):
            return _MEANINGS[self].engine_status == other
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        if isinstance(other, Status):
            return _MEANINGS[self].engine_status != other
        return super().__ne__(other)


def status_words(codes: np.ndarray) -> np.ndarray:
    """The string of each code."""
    return np.array([_JointStatus(word) for word in _MEANINGS], dtype=object)[codes]


def describe_trouble(joints: np.ndarray, codes: np.ndarray) -> str:
    """For each status but ok: how many joints have it, the first of them, and what to try."""
    parts = []
    for code, (word, meaning) in enumerate(_MEANINGS.items()):
        labels = joints[codes == code]
        if code != OK and len(labels):
            more = f" and {len(labels) - 1:,} more" if len(labels) > 1 else ""
            parts.append(f"{word!r} for joint {labels[0]}{more} ({meaning.cure})")
    return "; ".join(parts)
