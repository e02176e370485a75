"""All the modes of one age and their system from the same samples, drawn around their design points.

The density is an even mixture of unit normals at the design points and at the origin, which bounds the
weights. The weights are normalised, so the estimates lie between 0 and 1 and the system is never below a mode.
Every age uses the same random numbers, which makes the curves smooth.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods._sampling.proposals import Mixture
from jaxrel.methods._sampling.sampler import SpaceSampler
from jaxrel.methods._sampling.weights import Moments
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.numerics import driver
from jaxrel.numerics.batching import RowKernel, map_rows
from jaxrel.numerics.host import xp
from jaxrel.numerics.host.context import hosting
from jaxrel.numerics.random import Stream
from jaxrel.numerics.tracing import tuned_jit
from jaxrel.pipelines.buried.design_points import Points, at_age
from jaxrel.pipelines.buried.limit_states import Parts, parts

NEGLIGIBLE = 1e-30  # a smaller probability is reported as 0
_FARTHEST = 12.0  # the index at which a design point is safely below that
_AWAITED = 11.0  # one that is nearer must show failures
_NEAREST = 0.5  # a nearer one is served by the samples at the origin
_SEEN = 1e-3  # a probability that the samples at the origin find without a design point
_CHUNK = 2048
_FEWEST = 4 * _CHUNK  # samples for each centre
_HOST_SECONDS = 2e-6  # for one sample in NumPy
_PATIENCE = 0.2  # low, since the samples are some 50 times as quick once compiled


class _Age(NamedTuple):
    """What to sample at one age."""

    year: Any
    mixture: Mixture
    """With a normal for each part, and last one at the origin."""
    awaited: Any
    """The curves that must show failures before the run may stop."""
    fewest: Any
    most: Any


class _Sums(NamedTuple):
    curves: Moments
    """Of the failures of each mode, and last of the system."""
    weight: Array
    """Of all the samples, as `square` is."""
    square: Array

    def estimate(self) -> tuple[Array, Array]:
        """pf and its COV, for the ratio of the failures' weight to the whole."""
        first, second = self.curves.first, self.curves.second
        pf = xp.minimum(first / self.weight[..., None], 1.0)
        variance = second * (1 - pf) ** 2 + xp.maximum(self.square[..., None] - second, 0) * pf**2
        return pf, xp.sqrt(variance) / xp.maximum(first, 1e-300)


class _CurvesSampler(SpaceSampler):
    checkpoint_name: ClassVar[str] = "BuriedPipe"

    age: _Age
    wanted: Array

    def sums(self, index: Array, live: Array) -> _Sums:
        u, log_weight = self.age.mixture.draw(self.space, self.stream, index)
        weight, pipe = jnp.where(live, jnp.exp(log_weight), 0.0), self.space.g.function
        assert isinstance(pipe, Parts)
        *own, perforation = jax.vmap(
            lambda u: parts(self.space.from_normal(u), pipe.options, pipe.modes), -1
        )(u)
        margins = [jnp.minimum(g, perforation) for g in (*own, functools.reduce(jnp.minimum, own))]
        nan_weight = jnp.where(jnp.isnan(margins[-1]), weight, 0.0)
        # One array of all the margins would keep XLA's loop from vectorising.
        curves = [Moments.of(jnp.where(g <= 0, weight, 0.0), nan_weight, live.sum()) for g in margins]
        return _Sums(jax.tree.map(lambda *sums: jnp.stack(sums), *curves), weight.sum(), jnp.sum(weight**2))

    def cov(self, sums: _Sums, n: Array) -> Array:
        """That of the roughest curve which more samples can help."""
        pf, cov = sums.estimate()
        cov = jnp.where(sums.curves.degenerate(n), jnp.inf, cov)
        helped = self.wanted & ~sums.curves.has_nan & jnp.where(pf == 0, self.age.awaited, pf >= NEGLIGIBLE)
        return jnp.where(helped, cov, 0.0).max()


def _sample(budget: driver.Budget, fixed: tuple[Problem, Stream, Array], age: _Age) -> tuple[_Sums, Array]:
    problem, stream, wanted = fixed
    space = Space.of(at_age(problem, age.year)).for_sampling()
    return driver.run(_CurvesSampler(space, stream, age, wanted), budget._replace(first=age.fewest), age.most)


@functools.cache
def _kernel(target_cov: float) -> RowKernel:
    budget = driver.Budget(np.iinfo(np.int64).max, target_cov, chunk=_CHUNK)
    return RowKernel(functools.partial(_sample, budget), tuned_jit, in_turn=True, patience=_PATIENCE)


def sample_curves(
    problem: Problem,
    points: Points,
    years: np.ndarray,
    wanted: np.ndarray,
    key: Array,
    n: int,
    target_cov: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """pf, its COV and the status code by age and curve, and the samples of each age. `wanted` flags the curves."""
    count = len(wanted)
    is_last = np.arange(count) == count - 1
    # Which parts each curve fails by: its own and perforation, or all of them.
    member = np.eye(count, dtype=bool) | is_last | is_last[:, None]
    radius = np.linalg.norm(points.u, axis=-1)
    active = member[wanted].any(axis=0) & points.safe & ~np.isinf(points.beta)
    active &= (radius > _NEAREST) & (radius < _FARTHEST)
    centres = np.pad(np.where(active[..., None], points.u, 0.0), ((0, 0), (0, 1), (0, 0)))
    n_centres, awaited = active.sum(axis=1) + 1, (active & (radius < _AWAITED)) @ member.T
    mixtures: Any = centres, np.pad(active, ((0, 0), (0, 1)), constant_values=True) / n_centres[:, None]
    ages = _Age(years, Mixture(*mixtures), awaited, n_centres * _FEWEST, n_centres * max(n, _CHUNK))
    with hosting():
        stream = Stream.from_key(key)
    fixed, host_seconds = (jax.device_get(problem), stream, wanted), _HOST_SECONDS * ages.fewest.sum()
    sums, samples = map_rows(_kernel(target_cov), fixed, ages, 1, host_seconds=host_seconds)
    with hosting():
        (pf, cov), verdict = sums.estimate(), sums.curves.verdict(samples[:, None])
        no_point = np.isnan(points.beta) & (points.safe | (points.code == Status.INVALID_INPUT.code))
        search = Status((np.where(no_point, points.code, 0)[:, None, :] * member).max(axis=-1))
        # Finding no way to fail is no proof that there is none, except for perforation, which is monotone.
        unproven = (np.isinf(points.beta) & ~is_last) @ member.T
        unseen = (pf == 0) & (awaited | unproven | (search != Status.OK))
        small = (pf < NEGLIGIBLE) & ~unseen
        unknown = (search == Status.INVALID_INPUT) | sums.curves.has_nan
        status = select_status(
            (search == Status.INVALID_INPUT, search),
            (unknown | unseen, verdict),
            ((search != Status.OK) & (pf < _SEEN), search),
            (small, Status.OK),
            (cov > target_cov, Status.BUDGET_SPENT),
            (True, verdict),
        )
    # Near a pf of 1, the few safe samples may all have been missed.
    cov = np.select(
        [unknown, unseen, small], [np.nan, np.inf, 0.0], np.maximum(cov, (n_centres / samples)[:, None])
    )
    return np.select([unknown, small], [np.nan, 0.0], pf), cov, np.asarray(status.code, np.int32), samples
