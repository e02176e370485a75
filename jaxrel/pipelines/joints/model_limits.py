"""Which features of an assessment lie outside the limits of its burst models, and what rests on each model."""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.burst import burst_model
from jaxrel.pipelines.features import Features
from jaxrel.pipelines.joints.model import JointModel

_ERF_MODEL = "mod-b31g"  # also of immediate conditions, whichever model the probabilities use


class LimitNote(NamedTuple):
    """A remark on the unrepaired features that `where` marks. A capped flow stress is not `outside_limits`."""

    text: str
    where: np.ndarray
    outside_limits: bool = False
    probabilities_in_doubt: bool = False

    def __str__(self) -> str:
        return f"{self.text}: {self.where.sum():,} (the first at index {self.where.argmax()})."


def limit_notes(features: Features, model: JointModel) -> list[LimitNote]:
    """The notes for the model of the probabilities, then for that of ERF and immediate conditions."""
    notes = []
    unrepaired = ~features.repaired
    for name in dict.fromkeys((model.burst_model, _ERF_MODEL)):
        title, gives_probabilities = burst_model(name).title, name == model.burst_model
        uses = {"the probabilities": gives_probabilities, "ERF and immediate conditions": name == _ERF_MODEL}
        results = ", ".join(use for use, applies in uses.items() if applies)
        for limit, where in features.outside_limits(name).items():
            text = f"Features outside the limits of {title} ({limit}), for which {results} are extrapolated"
            notes.append(LimitNote(text, where & unrepaired, True, gives_probabilities))
        text = f"Features whose {title} flow stress is capped at the SMTS, for {results}"
        notes.append(LimitNote(text, features.flow_stress_capped(name) & unrepaired))
    return [note for note in notes if note.where.any()]
