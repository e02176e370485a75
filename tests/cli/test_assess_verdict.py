"""What is doubtful in a list reaches the verdict, however bad or good the joints are."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxrel.files.inspection.findings import Note
from jaxrel.report.wording import headline

BORROWED = Note(
    "Features whose joint gives no wall.", True, "the wall of 1 feature is taken from another joint"
)


def verdict(notes, *, immediate=False, burst=0.0):
    annual = np.full((1, 2), burst)
    flags = {"immediate": np.array([immediate]), "ok": np.array([True])}
    result = SimpleNamespace(years=[0, 1], annual_leak=0 * annual, annual_burst=annual, **flags)
    return headline(SimpleNamespace(notes=notes), result)


@pytest.mark.parametrize(
    ("joint", "level"), [({}, "warn"), ({"burst": 0.1}, "warn"), ({"immediate": True}, "bad")]
)
def test_a_warning_is_in_every_headline(joint, level):
    plain = verdict([Note("A note.")], **joint)[1]
    assert verdict([BORROWED], **joint) == (level, f"{plain} This may be too favourable: {BORROWED.verdict}.")
    assert verdict([Note("Odd.", True)], **joint) == (
        level,
        f"{plain} The input needs checking: see the warning.",
    )


def test_notes_alone_leave_it_good():
    assert verdict([Note("A note.")])[0] == "good"
