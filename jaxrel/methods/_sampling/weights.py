"""What the samplers whose estimate is a mean of weights share: their sums, error and verdict."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.model.result import SamplingResult, show
from jaxrel.model.status import Status, select_status
from jaxrel.numerics import special
from jaxrel.numerics.host import xp
from jaxrel.numerics.intervals import log_interval

NEGLIGIBLE_NAN = 1e-3
"""Of pf: a probability that g is NaN, as it may be far beyond the surface, which changes nothing."""
_FINEST = 1e-6  # the least COV reported; root finding and rounding limit an estimate without scatter
# Weights are degenerate with fewer effective failures than the first number. They are with fewer than the second
# too, if that is a small share of the failures and the variance rests on fewer samples than the last.
_FEWEST, _FEW, _SMALL_SHARE, _FEWEST_FOR_VARIANCE = 10, 100, 0.1, 2.5


class Moments(NamedTuple):
    """Sums over samples, of weights in units of a rough pf so that their powers do not underflow."""

    first: Array
    second: Array
    fourth: Array
    nonzero: Array
    nan_weight: Array
    n_nan: Array
    n_evals: Array

    @classmethod
    def of(cls, weight: Array, nan_weight: Array, n_evals: ArrayLike) -> "Moments":
        """From the weights of the failures, and of the samples where g is NaN. The samples run along the last axis.

        A weight must be 0 in spare lanes.
        """
        squared = weight**2
        # They are summed one by one: stacked, XLA would work out the weights anew for each, in a scalar loop.
        terms = weight, squared, squared**2, weight != 0, nan_weight, nan_weight > 0
        if weight.dtype == np.float32:  # then no sample takes float64 arithmetic, and the counts stay exact
            sums = [
                term.sum(axis=-1, dtype=xp.int32 if term.dtype == bool else None).astype(float)
                for term in terms
            ]
        else:
            sums = [term.sum(axis=-1, dtype=float) for term in terms]
        return cls._make([*sums, xp.asarray(n_evals, xp.int64)])

    def scaled(self, factor: Array) -> "Moments":
        """With every weight multiplied by a factor."""
        powers = self.first * factor, self.second * factor**2, self.fourth * factor**4
        return Moments(*powers, self.nonzero, self.nan_weight * factor, self.n_nan, self.n_evals)

    def cov(self, n: Array) -> Array:
        variance = xp.maximum(self.second - self.first**2 / n, 0.0) * n / xp.maximum(n - 1, 1)
        return xp.where(self.first > 0, xp.maximum(xp.sqrt(variance) / self.first, _FINEST), xp.inf)

    @property
    def effective_samples(self) -> Array:
        """Kish's effective sample size of the failures."""
        return xp.where(self.first > 0, self.first**2 / self.second, 0.0)

    @property
    def variance_samples(self) -> Array:
        """How many samples carry the variance: the effective sample size of the squared weights."""
        return xp.where(self.first > 0, self.second**2 / self.fourth, 0.0)

    @property
    def has_nan(self) -> Array:
        return self.nan_weight > NEGLIGIBLE_NAN * self.first

    def degenerate(self, n: Array) -> Array:
        ess = self.effective_samples
        few = ess < xp.minimum(_FEWEST, 0.5 * n)
        uneven = (ess < xp.minimum(_FEW, _SMALL_SHARE * self.nonzero)) & (
            self.variance_samples < _FEWEST_FOR_VARIANCE
        )
        return few | uneven | ~xp.isfinite(self.fourth)

    def verdict(self, n: Array) -> Status:
        """Whether an estimate from these weights can be believed."""
        return select_status(
            (self.has_nan, Status.NAN_IN_LIMIT_STATE),
            (self.nonzero == 0, Status.NO_FAILURES),
            (self.degenerate(n), Status.DEGENERATE_WEIGHTS),
        )

    def progress(self, n: Array, usable: Array) -> Array:
        """The COV that the driver compares with its target. It stops a run that cannot succeed."""
        return xp.where(usable & ~self.has_nan, xp.where(self.degenerate(n), xp.inf, self.cov(n)), 0.0)


class WeightedResult(SamplingResult):
    effective_samples: Array
    """How many equally weighted failures the weighted ones are worth."""
    n_nan: Array

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield from super()._lines()
        yield "effective samples", show(self.effective_samples, ",.0f")
        if np.any(self.n_nan):
            yield "NaN samples", show(self.n_nan, ",")


def summarise(
    moments: Moments,
    n: Array,
    unit: Array,
    *,
    target: ArrayLike,
    setup: Status,
    setup_evals: Array,
    missed: Array,
) -> dict[str, object]:
    """The fields of a `WeightedResult`. `missed` says that a failure region was seen to be out of reach."""
    cov, verdict = moments.cov(n), moments.verdict(n)
    known = (setup == Status.OK) & ~moments.has_nan
    pf = xp.where(known, xp.clip(unit * moments.first / n, 0.0, 1.0), xp.nan)
    status = select_status(
        (setup != Status.OK, setup),
        (verdict != Status.OK, verdict),
        (missed, Status.SEVERAL_REGIONS),
        (cov > target, Status.BUDGET_SPENT),
    )
    low, high = log_interval(pf, cov, xp.minimum(n - 1, 2 * moments.variance_samples))
    return {
        "pf": pf,
        "beta": 0.0 - special.ndtri(pf),
        "n_evals": setup_evals + moments.n_evals,
        "status": status,
        "cov": xp.where(known, cov, xp.nan),
        "interval": (xp.where(pf == 1, xp.minimum(low, 0.05 ** (1 / n)), low), high),
        "effective_samples": moments.effective_samples,
        "n_nan": moments.n_nan.astype(xp.int64),
    }
