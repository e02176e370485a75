"""How a workflow tells its caller what it is doing."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jaxrel.report.progress import progress_bar

Progress = Callable[[int, int], Any]
"""Called with the work done and the work planned."""


def _ignore(*_: Any) -> None:
    pass


@dataclass(frozen=True)
class Monitor:
    """The full form of a workflow's `progress`, which lets a command print its input before the long work."""

    stage: Callable[[str], contextlib.AbstractContextManager[Progress]]
    """Opens a long step under a title, and gives the function that the step reports its progress to."""
    on_read: Callable[[Any], None] = _ignore
    """Called once the input has been accepted, with the `Case` of an assessment or the `JointTable` of a plan."""


def monitor_of(progress: bool | Progress | Monitor | None) -> Monitor:
    """Bars on a terminal for True, the caller's own function for every step, or silence."""
    if isinstance(progress, Monitor):
        return progress
    if progress and not callable(progress):
        return Monitor(progress_bar)
    update = progress if callable(progress) else _ignore
    return Monitor(lambda title: contextlib.nullcontext(update))
