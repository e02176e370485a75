"""Importance densities over standard normal space. Points are columns."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxrel.model.result import ByName
from jaxrel.model.space import Space
from jaxrel.numerics import special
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
        return jnp.full(u.shape[1], jnp.nan)


def log_sum(terms: Array) -> Array:
    """log(sum(exp)) over the first axis."""
    if terms.shape[0] == 1:
        return terms[0]
    top = terms.max(axis=0)
    return top + special.log(jnp.exp(terms - top).sum(axis=0))


class Mixture(Proposal):
    """Normals at `centres` (rows), with probabilities `shares`."""

    centres: Array
    shares: Array
    axes: Array | None = None
    """For the first few components, principal axes as columns, and in `spreads` the deviations along them.
    The other components have unit covariance."""
    spreads: Array | None = None

    @classmethod
    def around(cls, centres: Array, log_shares: Array) -> "Mixture":
        """Shares as given, with a tenth spread evenly in case they are wrong. -inf drops a component."""
        kept = log_shares > log_shares.max() - np.log(1e6)
        shares = 0.9 * jax.nn.softmax(jnp.where(kept, log_shares, -jnp.inf)) + 0.1 * kept / kept.sum()
        return cls(jnp.where(kept[:, None], centres, 0.0), shares)

    def sample(self, space: Space, stream: Stream, index: Array) -> Array:
        noise = space.normals(stream.fold(0), index)
        edges = jnp.cumsum(self.shares)
        pick = jnp.searchsorted(edges, stream.fold(1).uniform(index) * edges[-1], method="compare_all")
        if self.axes is not None and self.spreads is not None:
            shaped = (self.axes * self.spreads[:, None, :]) @ noise
            for k in range(len(shaped)):
                noise = jnp.where(pick == k, shaped[k], noise)
        return noise + jnp.take(self.centres.T, pick, axis=1, mode="clip")

    def draw(self, space: Space, stream: Stream, index: Array) -> tuple[Array, Array]:
        u = self.sample(space, stream, index)
        return u, self.log_weight(space, u)

    def log_ratios(self, u: Array) -> Array:
        """log(share q_k / phi) of each component, shape (components, points)."""
        log_shares = jnp.log(self.shares)[:, None]
        ratios = self.centres @ u - 0.5 * jnp.sum(self.centres**2, axis=1, keepdims=True)
        if self.axes is not None and self.spreads is not None:
            shaped = len(self.axes)
            local = (self.axes / self.spreads[:, None, :]).mT @ (u - self.centres[:shaped, :, None])
            volume = jnp.log(self.spreads).sum(axis=1, keepdims=True)
            ratios = ratios.at[:shaped].set(
                0.5 * (jnp.sum(u**2, axis=0) - jnp.sum(local**2, axis=1)) - volume
            )
        return log_shares + ratios

    def log_weight(self, space: Any, u: Array) -> Array:
        return -log_sum(self.log_ratios(u))

    def log_weight_without(self, u: Array, element: Array) -> Array:
        if self.axes is not None:
            return super().log_weight_without(u, element)
        return Mixture(self.centres.at[:, element].set(0.0), self.shares).log_weight(None, u)


def fit_normal(u: Array, weight: Array, redundancy: Any = 1.0) -> tuple[Array, Array, Array]:
    """The centre, axes and spreads of a normal for weighted points, kept from fitting their noise.

    Eigenvalues that could have scattered so far from their mean by chance (Marchenko and Pastur 1967)
    share one value, and the centre shrinks by the rule of James and Stein. `redundancy` is the number
    of points that are worth one independent point.
    """
    weight = weight / (weight.sum() + 1e-300)
    noise = len(u) * jnp.sum(weight**2) * redundancy
    centre = u @ weight
    offsets = u - centre[:, None]
    variances, axes = jnp.linalg.eigh((offsets * weight) @ offsets.T)
    level, band = variances.mean(), 1.2 * jnp.sqrt(noise)
    chance = (variances < level * (1 + band) ** 2) & (
        variances + 1e-9 > level * jnp.maximum(1 - band, 0) ** 2
    )
    chance |= noise > 1.5  # fewer points than dimensions show no shape
    bulk = jnp.sum(variances * chance) / jnp.maximum(chance.sum(), 1)
    trust = 1 / (1 + 50 * noise / len(u) ** 2)  # the bulk rests on about len(u)^2 / noise numbers
    bulk = trust * bulk / jnp.maximum(1 - jnp.sum(weight**2), 0.1) + 1 - trust
    centre *= jnp.maximum(1 - max(1 - 2 / len(u), 0) * level * noise / (centre @ centre + 1e-300), 0.0)
    return centre, axes, jnp.sqrt(jnp.maximum(jnp.where(chance, bulk, variances), _NARROWEST))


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
            log_weight += 0.5 * (flat @ flat - u @ u) - jnp.log(jnp.diag(space.cholesky)).sum()
        return u, jnp.asarray(log_weight)

    def draw(self, space: Space, stream: Stream, index: Array) -> tuple[Array, Array]:
        def one(noise: Array) -> tuple[Array, Array]:
            z = space.split(noise)
            x = ByName({name: q._for_sampling().from_normal(z[name]) for name, q in self.marginals.items()})
            moved = {name: jnp.clip(self.own[name].to_normal(x[name]), -37.0, 37.0) for name in x}
            return self._log_weight(space, x, ByName(z | moved))

        return jax.vmap(one, in_axes=1, out_axes=(1, 0))(space.normals(stream, index))

    def log_weight(self, space: Space, u: Array) -> Array:
        def one(u: Array) -> Array:
            parts = space.split(u)
            z = space.correlate(parts) if self._decorrelates(space) else parts
            return self._log_weight(space, space.physical(parts), z)[1]

        return jax.vmap(one, in_axes=1)(u)
