"""Directional sampling."""

import functools
import math
import os
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from jaxrel.methods._route import method
from jaxrel.methods._sampling import line_integration
from jaxrel.methods._sampling.budget import read_budget
from jaxrel.methods._sampling.sampler import SpaceSampler
from jaxrel.methods._sampling.weights import Moments, WeightedResult, summarise
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count
from jaxrel.numerics import driver, special
from jaxrel.numerics.host import (
    stage,
    xp,
)
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import Stream, check_key

_REACH = 9.0  # how far past the typical radius a ray is followed: beyond it lies under 1e-20


class DirectionalResult(WeightedResult):
    _title = "Directional sampling"


def directional_sampling(
    problem: Problem,
    *,
    key: Array,
    n: int | None = None,
    target_cov: float | None = None,
    scan: int = 10,
    progress: bool | Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> DirectionalResult:
    """Integrate exactly along random lines through the origin (Bjerager 1988).

    It needs no gradient and no design point, and sees every region that its lines meet, so it is a good
    check in up to about ten dimensions. In more, too few lines point towards failure.

    Args:
        problem: the limit state and its inputs.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same samples.
        n: the number of lines. With `target_cov`, the upper limit (10^6 by default).
        target_cov: stop once the COV of pf is this small.
        scan: calls of g on each half of a line to look for changes of sign, before the roots are refined.
        progress: True prints to standard error. A function is called with (done, total).
        checkpoint: a file that is saved every few seconds, and resumed from if it exists.

    Returns:
        `pf`, its `cov` and 95 % `interval`, `n_evals` and `status`.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.directional_sampling(problem, key=jax.random.key(0), target_cov=0.02)
        >>> print(f"{result.pf:.0e}", result.ok)
        1e-03 True
    """
    check_problem(problem)
    check_key(key)
    budget = read_budget(
        n, target_cov, most=10**6, first=1024, least=2, progress=progress, checkpoint=checkpoint
    )
    return warn_unless_ok(_sample(problem, key, as_count(scan, "scan", least=2), budget=budget))


@method(compile_seconds=3.0)
def _sample(problem: Problem, key: Array, scan: int, *, budget: driver.Budget) -> DirectionalResult:
    rays = _prepare(problem, key, scan)
    return _finish(rays, *driver.run(rays, budget), budget.target_cov or np.inf)


class _Rays(SpaceSampler):
    checkpoint_name: ClassVar[str] = "Rays"

    scan: int = eqx.field(static=True)

    def calls_per_sample(self) -> int:
        return 2 * self.scan + line_integration.USUAL_REFINING_CALLS

    def sums(self, index: Array, live: Array) -> Moments:
        space, size = self.space, self.space.size
        u = space.normals(self.stream.fold(0), index)
        rays = u / xp.sqrt(xp.sum(u**2, axis=0))
        far = math.sqrt(size) + _REACH
        near = max(math.sqrt(size) - 4, 0.5 * far / self.scan)
        radii = np.linspace(near, far, self.scan)
        spot = far * self.stream.fold(1).uniform(index)
        log_density = (
            (size - 1) * special.log(spot)
            - 0.5 * spot**2
            - (size / 2 - 1) * math.log(2)
            - math.lgamma(size / 2)
        )
        line = line_integration.integrate(
            lambda t: space.margins(rays * t),
            xp.asarray(np.concatenate([-radii[::-1], radii])),
            lambda t: 0.5 * special.chi_tail(t, size),
            spot,
            far * xp.exp(log_density),  # twice the density on one half, since the spot stands for both
        )
        mass, nan_mass, calls = (xp.where(live, x, 0) for x in line)
        return Moments.of(mass, nan_mass, calls.sum())

    def cov(self, sums: Moments, n: Array) -> Array:
        return sums.progress(n, self.space.valid)

    def signature(self) -> Array:
        return xp.append(super().signature(), self.scan)


@functools.partial(stage, static_argnums=2)
def _prepare(problem: Problem, key: Array, scan: int) -> _Rays:
    space = Space.of(problem)
    space.require_scalar("directional_sampling")
    return _Rays(space.for_sampling(), Stream.from_key(key), scan)


@stage
def _finish(rays: _Rays, moments: Moments, n: Array, target: Array) -> DirectionalResult:
    setup = select_status((~rays.space.valid, Status.INVALID_INPUT))
    fields: Any = summarise(
        moments,
        n,
        xp.float64(1),
        target=target,
        setup=setup,
        setup_evals=xp.int64(0),
        missed=xp.array(False),
    )
    return DirectionalResult(**fields)
