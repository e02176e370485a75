"""The engine's statuses in the words of joints.csv."""

from typing import NamedTuple

import numpy as np

from jaxrel.model.status import Status


class _Meaning(NamedTuple):
    status: Status
    cure: str


_MEANINGS = {
    "ok": _Meaning(Status.OK, ""),
    "imprecise": _Meaning(Status.BUDGET_SPENT, "use method='auto' with more samples or a lower target_cov"),
    "no design point": _Meaning(Status.NO_DESIGN_POINT, "use method='auto'"),
    "not a number": _Meaning(Status.NAN_IN_LIMIT_STATE, "check the units of the features"),
    "sampling disagrees": _Meaning(Status.METHODS_DISAGREE, "use method='auto'"),
}


class _JointStatus(str):
    """A string that also equals the engine's `Status` of the same meaning, so that `== Status.OK` works."""

    __slots__ = ()
    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Status):
            return _MEANINGS[self].status == other
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        if isinstance(other, Status):
            return _MEANINGS[self].status != other
        return super().__ne__(other)


def status_words(codes: np.ndarray) -> np.ndarray:
    """The word for each `Status.code`."""
    words = {int(meaning.status.code): _JointStatus(word) for word, meaning in _MEANINGS.items()}
    return np.array([words[code] for code in codes.tolist()], dtype=object)


def describe_trouble(joints: np.ndarray, codes: np.ndarray) -> str:
    """For each status but ok: how many joints have it, the first of them, and what to try."""
    parts = []
    for word, meaning in _MEANINGS.items():
        labels = joints[codes == meaning.status.code]
        if meaning.status != Status.OK and len(labels):
            more = f" and {len(labels) - 1:,} more" if len(labels) > 1 else ""
            parts.append(f"{word!r} for joint {labels[0]}{more} ({meaning.cure})")
    return "; ".join(parts)
