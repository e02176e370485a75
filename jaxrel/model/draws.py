"""Refusing a limit state that draws its own random numbers.

g runs once, when it is traced, so one draw would stand for every sample.
"""

import contextlib
import os
import pickle
import random
import sys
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


def refuse_draws(trace: Callable[[], Trace], function: Any) -> Program:
    """The program of a limit state, which must be the same each time, and use no random generator."""
    generators = snapshot(function).generators
    last = None
    # A second and a third turn excuse what happens only once, such as an import or the filling of a cache.
    for _ in range(3):
        before = _states(generators)
        with _noting_entropy() as entropy:
            this = trace()
        drew = bool(entropy) or _states(generators) != before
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


@contextlib.contextmanager
def _noting_entropy() -> Iterator[list[Any]]:
    """Lists this thread's requests for entropy, which is how a generator without a seed starts."""
    requests: list[Any] = []

    def note(frame: Any, event: str, callee: Any) -> None:
        if callee is os.urandom:
            requests.append(event)

    idle = sys.getprofile() is None  # a profiler keeps its hook
    if idle:
        sys.setprofile(note)
    try:
        yield requests
    finally:
        if idle:
            sys.setprofile(None)
