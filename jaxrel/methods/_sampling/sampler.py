"""The base of the samplers that the driver runs on a problem."""

import numpy as np
from jax import Array

from jaxrel.model.space import Space
from jaxrel.numerics import driver
from jaxrel.numerics.random import Stream

_HOST_INPUTS = 2**16  # in one chunk, so that NumPy's arrays stay in the CPU's cache
_FEWEST, _MOST = 256, 2**13  # samples in one chunk


class SpaceSampler(driver.Sampler):
    """A subclass gives `sums` and `cov`, written with `xp`."""

    space: Space
    stream: Stream

    def calls_per_sample(self) -> int:
        """About how often g is called for one sample."""
        return 1

    def compile_seconds(self) -> float:
        """About how long XLA takes for the loop over `sums`."""
        return 0.8

    def host_chunk(self, n: int) -> int | None:
        if (
            n * self.calls_per_sample() * self.space.host_seconds > self.compile_seconds()
            and not self.space.has_black_box
        ):
            return None
        return int(np.clip(_HOST_INPUTS // self.space.size, _FEWEST, _MOST))

    def signature(self) -> Array:
        return self.space.signature(self.stream)
