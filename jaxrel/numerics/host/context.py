"""Whether the code that is running now does so on the host, in NumPy."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from jaxrel.numerics.tracing import is_traced, lean_jit


@dataclasses.dataclass
class HostCall:
    """What lasts for one plain call of an estimator."""

    in_numpy: bool = True
    """False if its own code is JAX's, and the calls of a black box are all that is to be kept."""
    prepared: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    """The functions that have been made ready for their fixed arguments."""
    seconds: float = 0.0
    """An estimate of the work done. It is counted, not timed, so that a script always takes the same route."""
    black_box_calls: int = 0
    all_calls_counted: bool = True
    """False if a black box ran inside compiled code, where its calls cannot be seen."""


class _Current(threading.local):
    call: HostCall | None = None


_current = _Current()


def on_host() -> bool:
    return _current.call is not None and _current.call.in_numpy and not is_traced()


def host_call() -> HostCall | None:
    """This thread's call, if there is one."""
    return _current.call


@contextlib.contextmanager
def _making(call: HostCall | None) -> Iterator[None]:
    before, _current.call = _current.call, call
    try:
        yield
    finally:
        _current.call = before


@contextlib.contextmanager
def hosting() -> Iterator[HostCall]:
    """Run on the host. As in JAX, an overflow or a NaN gives no warning; the methods turn it into a status."""
    call = HostCall()
    with _making(call), np.errstate(all="ignore"):
        yield call


@contextlib.contextmanager
def counting() -> Iterator[HostCall]:
    """Count the calls of a black box, around code that is not written with `xp`."""
    call = HostCall(in_numpy=False)
    with _making(call):
        yield call


def leaving_host() -> contextlib.AbstractContextManager[None]:
    """Around compiled work, or a user's own code, in the middle of a call on the host."""
    return _making(None)


def stage(
    function: Callable[..., Any], jit: Callable[..., Any] = lean_jit, **settings: Any
) -> Callable[..., Any]:
    """A part of a method: plain Python on the host, and otherwise compiled by `jit` with these settings."""
    compiled = jit(function, **settings)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (function if on_host() else compiled)(*arguments)

    return call
