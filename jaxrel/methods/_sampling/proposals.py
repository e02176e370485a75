"""Importance densities over standard normal space. Points are columns."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxrel.model.result import ByName
from jaxrel.model.space import Space
from jaxrel.numerics import special
from jaxrel.numerics.host import (
    arrays,
    control,
    on_host,
    per_sample,
    xp,
)
from jaxrel.numerics.random import Stream

_NARROWEST = 0.6  # the least fitted variance; at 0.5 the weights of a half-space have infinite variance


class Proposal(eqx.Module):
    @abc.abstractmethod
    def draw(self, space: Space, stream: Stream, index: Array) -> tuple[Array, Array]:
        """The samples `index`, and the logarithms of their weights."""

    @abc.abstractmethod
    def log_weight(self, space: Space, u: Array) -> Array:
        """log(phi / q)."""

    def log_weight_without(self, u: Array, element: Array) -> Array:
        """The same for the marginal of all the other elements; NaN where that is not known."""
        return xp.full(u.shape[1], xp.nan)


def log_sum(terms: Array) -> Array:
    """log(sum(exp)) over the first axis."""
    if terms.shape[0] == 1:
        return terms[0]
    top = terms.max(axis=0)
    return top + special.log(xp.exp(terms - top).sum(axis=0))


class Covariances(NamedTuple):
    """Of some normals, one for each row."""

    root: Array
    """Turns standard normal noise into a deviation from the centre."""
    inverse_root: Array
    log_volume: Array
    """The logarithm of the determinant of `root`."""

    @classmethod
    def unit(cls, count: int, dimension: int) -> "Covariances":
        identity = xp.tile(xp.eye(dimension), (count, 1, 1))
        return cls(identity, identity, xp.zeros(count))

    @classmethod
    def along(cls, axes: Array, deviations: Array, *, symmetric: bool = True) -> "Covariances":
        """One normal, from its principal axes (columns) and its standard deviations along them.

        Axes with equal deviations can point anywhere, and rounding decides where. The symmetric root does not
        depend on that, so a key gives the same samples on every route and machine.
        """
        root, inverse = axes * deviations, (axes / deviations).T
        if symmetric:
            root, inverse = root @ axes.T, axes @ inverse
        return cls(root[None], inverse[None], xp.log(deviations).sum()[None])

    @classmethod
    def joined(cls, *parts: "Covariances") -> "Covariances":
        return cls(*(xp.concatenate(fields) for fields in zip(*parts, strict=True)))


class RandomShifts(NamedTuple):
    """Standard normals, each of which is moved by its own shift with its own chance, independently.

    That is a mixture of unit normals at every combination of the shifts, as an event such as "any k of n" needs.
    """

    chances: Array
    shifts: Array

    def sample(self, stream: Stream, index: Array) -> Array:
        """What is added to the standard normals of the samples `index`."""
        size = self.shifts.size
        lots = stream.uniform(index * size + np.arange(size)[:, None])
        return xp.where(lots < self.chances[:, None], self.shifts[:, None], 0.0)

    def log_ratio(self, u: Array) -> Array:
        """log(q / phi)."""
        chances, shifts = self.chances[:, None], self.shifts[:, None]
        return special.log(1 - chances + chances * xp.exp(shifts * (u - 0.5 * shifts))).sum(axis=0)


class Mixture(Proposal):
    """Normals at `centres` (rows), with probabilities `shares`."""

    centres: Array
    shares: Array
    covariances: Covariances | None = None
    """Of the first few components. The others have unit covariance."""
    last: RandomShifts | None = None
    """If given, it is the last component, whose centre must be 0."""

    @classmethod
    def around(cls, centres: Array, log_shares: Array) -> "Mixture":
        """Shares as given, with a tenth spread evenly in case they are wrong. -inf drops a component."""
        kept = log_shares > log_shares.max() - np.log(1e6)
        shares = 0.9 * arrays.softmax(xp.where(kept, log_shares, -xp.inf)) + 0.1 * kept / kept.sum()
        return cls(xp.where(kept[:, None], centres, 0.0), shares)

    def sample(self, space: Space, stream: Stream, index: Array) -> Array:
        noise = space.normals(stream.fold(0), index)
        edges = xp.cumsum(self.shares)
        pick = arrays.count_below(edges, stream.fold(1).uniform(index) * edges[-1])
        if self.covariances is not None:
            shaped = self.covariances.root @ noise
            for k in range(len(shaped)):
                noise = xp.where(pick == k, shaped[k], noise)
        if self.last is not None:
            noise = noise + xp.where(
                pick == self.shares.size - 1, self.last.sample(stream.fold(2), index), 0.0
            )
        return noise + xp.take(self.centres.T, pick, axis=1, mode="clip")

    def draw(self, space: Space, stream: Stream, index: Array) -> tuple[Array, Array]:
        u = self.sample(space, stream, index)
        return u, self.log_weight(space, u)

    def log_ratios(self, u: Array) -> Array:
        """log(share q_k / phi) of each component, shape (components, points)."""
        log_shares = xp.log(self.shares)[:, None]
        ratios = self.centres @ u - 0.5 * xp.sum(self.centres**2, axis=1, keepdims=True)
        if self.covariances is not None:
            shaped = slice(len(self.covariances.root))
            local = self.covariances.inverse_root @ (u - self.centres[shaped, :, None])
            exponents = 0.5 * (xp.sum(u**2, axis=0) - xp.sum(local**2, axis=1))
            ratios = arrays.put(ratios, shaped, exponents - self.covariances.log_volume[:, None])
        if self.last is not None:
            ratios = arrays.put(ratios, -1, self.last.log_ratio(u))
        return log_shares + ratios

    def log_weight(self, space: Any, u: Array) -> Array:
        return -log_sum((self.without_unused() if on_host() else self).log_ratios(u))

    def without_unused(self) -> "Mixture":
        """Without the components that have no share. Its shape depends on its values, which must not be traced."""
        used = self.shares != 0
        covariances = self.covariances and arrays.take(self.covariances, used[: len(self.covariances.root)])
        last = self.last if used[-1] else None
        return Mixture(self.centres[used], self.shares[used], covariances, last) if used.any() else self

    def log_weight_without(self, u: Array, element: Array) -> Array:
        if self.covariances is not None or self.last is not None:
            return super().log_weight_without(u, element)
        return Mixture(arrays.put(self.centres, (slice(None), element), 0.0), self.shares).log_weight(None, u)


def fit_normal(
    u: Array, weight: Array, redundancy: Any = 1.0, *, least_variance: float = _NARROWEST
) -> tuple[Array, Covariances]:
    """The centre and covariance of a normal for weighted points, kept from fitting their noise.

    Eigenvalues that could have scattered so far from their mean by chance (Marchenko and Pastur 1967)
    share one value, and the centre shrinks by the rule of James and Stein. `redundancy` is the number
    of points that are worth one independent point.
    """
    weight = weight / (weight.sum() + 1e-300)
    noise = len(u) * xp.sum(weight**2) * redundancy
    centre = u @ weight
    offsets = u - centre[:, None]
    variances, axes = arrays.eigh((offsets * weight) @ offsets.T)
    level, band = variances.mean(), 1.2 * xp.sqrt(noise)
    chance = (variances < level * (1 + band) ** 2) & (variances + 1e-9 > level * xp.maximum(1 - band, 0) ** 2)
    chance = chance | (noise > 1.5)  # fewer points than dimensions show no shape
    bulk = xp.sum(variances * chance) / xp.maximum(chance.sum(), 1)
    trust = 1 / (1 + 50 * noise / len(u) ** 2)  # the bulk rests on about len(u)^2 / noise numbers
    bulk = trust * bulk / xp.maximum(1 - xp.sum(weight**2), 0.1) + 1 - trust
    centre = centre * xp.maximum(1 - max(1 - 2 / len(u), 0) * level * noise / (centre @ centre + 1e-300), 0.0)
    return centre, Covariances.along(
        axes, xp.sqrt(xp.maximum(xp.where(chance, bulk, variances), least_variance))
    )


def fit_normals(
    u: Array, weights: Array, redundancy: Any = 1.0, *, least_variance: float = _NARROWEST
) -> tuple[Array, Covariances]:
    """`fit_normal` for each row of weights."""
    centres, covariances = control.vmap_rows(
        lambda weight: fit_normal(u, weight, redundancy, least_variance=least_variance), weights
    )
    return centres, arrays.take(covariances, (slice(None), 0))


class Given(Proposal):
    """A user's independent distributions for some inputs. The others keep their own."""

    marginals: ByName
    own: ByName
    """The distributions that they stand in for."""

    def _decorrelates(self, space: Space) -> bool:
        return any(name in space.correlated for name in self.marginals)

    def _log_weight(self, space: Space, x: ByName, z: ByName) -> tuple[Array, Array]:
        """One point u and its weight, from the replaced inputs x and every input's normal z."""
        ratios = [self.own[name].log_pdf(x[name]) - q.log_pdf(x[name]) for name, q in self.marginals.items()]
        log_weight, u = sum(ratio.sum() for ratio in ratios), space.join(z)
        if self._decorrelates(space):  # the proposal is independent, so the copula's density joins the weight
            assert space.cholesky is not None
            flat, u = u, space.join(space.mixed(z, lambda v: solve_triangular(space.cholesky, v, lower=True)))
            log_weight += 0.5 * (flat @ flat - u @ u) - xp.log(xp.diag(space.cholesky)).sum()
        return u, xp.asarray(log_weight)

    def draw(self, space: Space, stream: Stream, index: Array) -> tuple[Array, Array]:
        return per_sample(draw_given, (self, space), space.normals(stream, index))

    def log_weight(self, space: Space, u: Array) -> Array:
        return per_sample(_weigh_given, (self, space), u)


def draw_given(fixed: tuple[Given, Space], noise: Array) -> tuple[Array, Array]:
    given, space = fixed
    z = space.split(noise)
    x = ByName({name: q._for_sampling().from_normal(z[name]) for name, q in given.marginals.items()})
    moved = {name: xp.clip(given.own[name].to_normal(x[name]), -37.0, 37.0) for name in x}
    return given._log_weight(space, x, ByName(z | moved))


def _weigh_given(fixed: tuple[Given, Space], u: Array) -> Array:
    given, space = fixed
    parts = space.split(u)
    z = space.correlate(parts) if given._decorrelates(space) else parts
    return given._log_weight(space, space.physical(parts), z)[1]
