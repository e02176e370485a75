"""The variance of a subset simulation, from who descends from whom.

The textbook formula treats chains, and levels, as independent. They are not: seeds come from the same few
chains, and a lucky chain stays lucky. Adding up the errors of all the descendants of one chain before
squaring allows for both (Lee and Whiteley 2018). Families are followed for a few levels only, since
after many levels too few are left to give a variance (Olsson and Douc 2019).
"""

from typing import NamedTuple

from jax import Array

from jaxrel.numerics.host import (
    arrays,
    control,
    xp,
)

_LAGS = 4


class Genealogy(NamedTuple):
    ancestors: Array
    """For each chain, its own number and those of its forebears 1, 2, ... levels back: (lags, chains)."""
    errors: Array
    """For each chain of those levels, the relative error of its family so far: (lags, chains)."""
    variance: Array
    """Of the logarithm of the estimate."""
    floor: Array
    """The same if only samples of one chain were correlated."""
    noise: Array
    """The variance of `variance`, halved."""
    families: Array
    """The fewest independent chains that have passed a level, counted by their weight."""

    @classmethod
    def start(cls, chains: int) -> "Genealogy":
        zero = xp.float64(0)
        own = xp.tile(xp.arange(chains), (_LAGS, 1))
        return cls(own, xp.zeros((_LAGS, chains)), zero, zero, zero, xp.float64(xp.inf))

    def by_family(self, values: Array) -> Array:
        """Sums of per-chain values over the oldest families that are followed."""
        return arrays.segment_sum(values, self.ancestors[-1], values.shape[0])

    def record(self, passed: Array) -> "Genealogy":
        """Add a level. `passed` counts the samples of each chain that reached the next threshold."""
        chains = passed.size
        share = passed / xp.maximum(passed.sum(), 1)
        error = share - 1 / chains
        added = control.vmap_rows(
            lambda ancestor: arrays.segment_sum(error, ancestor, chains), self.ancestors
        )
        errors = self.errors + added
        # Errors are measured from the sample's own mean, which hides about one family's worth of variance.
        sizes = self.by_family(xp.full(chains, 1 / chains))
        growth = (errors[-1] ** 2 - self.errors[-1] ** 2) / xp.maximum(1 - xp.sum(sizes**2), 0.25)
        return Genealogy(
            self.ancestors,
            errors,
            self.variance + growth.sum(),
            self.floor + xp.sum(error**2),
            self.noise + 0.5 * xp.sum((growth - growth.sum() * sizes) ** 2),
            xp.minimum(self.families, 1 / xp.maximum(xp.sum(share**2), 1 / chains)),
        )

    def descend(self, parents: Array) -> "Genealogy":
        """Start the next level, whose chains were seeded from the chains `parents`."""
        own = xp.arange(parents.size)[None]
        return self._replace(
            ancestors=xp.concatenate([own, self.ancestors[:-1, parents]]),
            errors=xp.concatenate([xp.zeros(own.shape), self.errors[:-1]]),
        )

    @property
    def log_variance(self) -> Array:
        return xp.maximum(self.variance, self.floor)

    @property
    def dof(self) -> Array:
        """The degrees of freedom of `log_variance`, by Satterthwaite's rule."""
        return xp.where(self.noise > 0, self.log_variance**2 / self.noise, xp.inf)
