"""Refusing a limit state that draws its own random numbers.

g runs once, when it is traced, so one draw would stand for every sample.
"""

import contextlib
import dis
import os
import pickle
import random
import sys
import threading
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrel.model.outer_state import snapshot
from jaxrel.model.status import warn
from jaxrel.model.versions import Program, Trace
from jaxrel.numerics.programs import draws_from_a_fixed_key

_CURE = (
    'Make each draw a random input: for an event of chance p, add "event": Uniform(low=0, high=1) to the inputs '
    'and write jnp.where(x["event"] < p, ...).'
)
_TURNS = 3  # a second and a third trace excuse what happens only once, such as an import or filling a cache
_LEAST_PAUSE = 0.01  # seconds: two of the intervals at which Python switches threads
# These take entropy for names, or for a generator that they then seed. A draw that changes g is still seen.
_USES_ENTROPY = frozenset({"equinox", "jax", "numpy", "scipy", "logging", "tempfile", "uuid"})


def refuse_draws(trace: Callable[[], Trace], function: Any) -> Program:
    """The program of a limit state, which must be the same each time, and use no random generator."""
    generators = snapshot(function).generators
    last = None
    for _ in range(_TURNS):
        before, start = _states(generators), time.perf_counter()
        with _noting_entropy() as entropy:
            this = trace()
        moved = _states(generators) != before
        drew = bool(entropy) or (moved and not _moved_by_others(generators, time.perf_counter() - start))
        if not drew and last is not None and this.key == last.key:
            break
        last = this
    else:
        what = "draws its own random numbers" if drew else "gives another result each time it is called"
        raise ValueError(f"The limit state {what}, and JAX would use one result for all samples. {_CURE}")
    if draws_from_a_fixed_key(this.jaxpr, this.jaxpr.invars[this.n_fields :]):
        warn(
            "The limit state draws from jax.random with a fixed key, so every sample gets the same numbers. "
            f"{_CURE} If they are meant to be constants, draw them outside g."
        )
    return Program.of(this)


def _states(generators: tuple[Any, ...]) -> bytes:
    """The state of NumPy's and Python's global generators, and of these."""
    own = [generator for generator in generators if not isinstance(generator, random.SystemRandom)]
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate(), own))


def _moved_by_others(generators: tuple[Any, ...], seconds: float) -> bool:
    """Whether another thread draws from the generators, within about the time that a trace took."""
    if threading.active_count() == 1:
        return False
    before = _states(generators)
    time.sleep(2 * seconds + _LEAST_PAUSE)
    return _states(generators) != before


def _starts_unseeded(frame: types.FrameType) -> bool:
    """Whether a request for entropy in this frame comes from the user's own use of a generator without a seed."""
    while frame.f_back is not None and frame.f_globals.get("__name__") in ("random", "secrets"):
        frame = frame.f_back
    if str(frame.f_globals.get("__name__")).partition(".")[0] in _USES_ENTROPY:
        return False
    # RandomState(seed) takes entropy too, and then discards it. Only its argument tells it from RandomState().
    call = [step for step in dis.get_instructions(frame.f_code) if step.offset <= frame.f_lasti][-1]
    return not ("RandomState" in frame.f_code.co_names and call.arg)


@contextlib.contextmanager
def _noting_entropy() -> Iterator[list[Any]]:
    """Lists this thread's requests for entropy, which is how a generator without a seed starts."""
    requests: list[Any] = []

    def note(frame: Any, event: str, callee: Any) -> None:
        if callee is os.urandom and event == "c_call" and _starts_unseeded(frame):
            requests.append(event)

    idle = sys.getprofile() is None  # a profiler keeps its hook
    if idle:
        sys.setprofile(note)
    try:
        yield requests
    finally:
        if idle:
            sys.setprofile(None)
