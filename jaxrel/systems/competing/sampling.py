"""Importance sampling of each mode's increment of probability in each time step (Gong 2017, chapter 5)."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._sampling.proposals import Mixture
from jaxrel.methods._sampling.sampler import SpaceSampler
from jaxrel.methods._sampling.weights import Moments
from jaxrel.model.result import ByName
from jaxrel.model.space import Space, sampled
from jaxrel.numerics import driver, special
from jaxrel.numerics.random import Stream
from jaxrel.systems.corners import nearest_corner
from jaxrel.systems.structure_function import Components

_PLAIN = 0.1  # the share drawn from the inputs' own distribution, which caps every weight at 10
_LEAST_UNIT = 1e-140  # keeps the square of such a weight in range
_CHUNK_INPUTS = 2**17


class Timeline(eqx.Module):
    """A problem whose modes are read at any value of its input `time`."""

    space: Space
    modes: tuple[tuple[Components, ...], ...]
    time: str = eqx.field(static=True)

    def at(self, t: Array) -> Space:
        return eqx.tree_at(lambda space: space.fixed, self.space, ByName(self.space.fixed | {self.time: t}))

    def counts(self) -> list[int]:
        """The components of each mode."""
        x = self.space.from_normal(jnp.zeros(self.space.size))
        return [sum(leaf.count(x) for leaf in mode) for mode in self.modes]

    def margins(self, u: Array, times: Array) -> tuple[Array, Array]:
        """At one point, the margin of every component and the least of every mode, with a row for each time."""
        x = self.space.from_normal(u)

        def at(t: Array) -> tuple[Array, Array]:
            modes = [
                jnp.concatenate([leaf.margins(x | {self.time: t}) for leaf in mode]) for mode in self.modes
            ]
            least = [jnp.where(jnp.isnan(mode).any(), jnp.nan, mode.min()) for mode in modes]
            return jnp.concatenate(modes), jnp.stack(least)

        return jax.vmap(at)(times)


class Increments(NamedTuple):
    """Each of shape (modes, times). The first time's increment is all that has failed by then."""

    moments: Moments
    unit: Array
    """A rough increment, in which the weights are summed."""


def _centres(line: Timeline, span: Array, first: Array, earlier: Array) -> tuple[Array, Array, Array]:
    """For each component, the likeliest point at which it fails within a step that every mode began safe."""
    ends = np.cumsum(line.counts())[:-1]

    def one(task: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        def limits(u: Array) -> Array:
            before, after = line.margins(u, span)[0]
            # The derivative of min looks for an equal value, and is NaN if the compiler rounds two copies apart.
            least = jnp.stack([mode[jnp.argmin(mode)] for mode in jnp.split(before, ends)])
            return jnp.append(after[task[0]], jnp.where(first, -1.0, -least))

        return nearest_corner(limits, task[1])

    return lax.map(one, (np.arange(len(earlier)), earlier))


def _mixture(centres: Array, found: Array, tails: Array, earlier_tails: Array) -> Mixture:
    """Shares by equation 5.13, from the growth of Phi(-|u|) at each centre.

    That rule can starve a component whose point stands still, so part follows Phi(-|u|) itself and part is even.
    """

    def normalised(shares: Array) -> Array:
        shares = jnp.where(found, shares, 0.0)
        return shares / jnp.maximum(shares.sum(), 1e-300)

    notable = tails > 1e-6 * jnp.where(found, tails, 0.0).max()
    shares = 0.6 * normalised(jnp.maximum(tails - earlier_tails, 0.0)) + 0.3 * normalised(tails)
    shares = jnp.append((1 - _PLAIN) * normalised(shares + 0.1 * normalised(notable * 1.0)), _PLAIN)
    centres = jnp.concatenate([jnp.where(found[:, None], centres, 0.0), jnp.zeros_like(centres[:1])])
    return Mixture(centres, shares / shares.sum())


def _first_share(before: Array, after: Array, first: Array) -> Array:
    """Each mode's share of a failure: all for the one whose margin, taken as linear in the step, reaches 0 first."""
    moment = jnp.where(after <= 0, jnp.where(first, 0.0, jnp.nan_to_num(before / (before - after))), 2.0)
    leads = moment <= moment.min(axis=0) + 1e-9
    return leads / leads.sum(axis=0)


class _IncrementSampler(SpaceSampler):
    """Of the probability that one mode is the first to fail, and does so within one step."""

    checkpoint_name: ClassVar[str] = "CompetingModes"

    line: Timeline
    mode: Array
    proposal: Mixture
    span: Array
    first: Array
    split: bool = eqx.field(static=True)

    @property
    def unit(self) -> Array:
        squared = jnp.where(self.proposal.shares > 0, jnp.sum(self.proposal.centres**2, axis=1), jnp.inf)[:-1]
        return jnp.where(
            squared.min() < jnp.inf, jnp.maximum(jnp.exp(-0.5 * squared.min()), _LEAST_UNIT), 1.0
        )

    def sums(self, index: Array, live: Array) -> Moments:
        u, log_weight = self.proposal.draw(self.space, self.stream, index)
        before, after = sampled(jax.vmap(lambda point: self.line.margins(point, self.span)[1], 1, -1)(u))
        weight = jnp.where(live, jnp.exp(log_weight) / self.unit, 0.0)
        fresh = (after[self.mode] <= 0) & (self.first | jnp.all(before > 0, axis=0))
        share = _first_share(before, after, self.first)[self.mode] if self.split else 1.0
        # A NaN in a structure that has already failed does not matter.
        unknown = jnp.isnan(after).any(axis=0) & (self.first | ~jnp.any(before <= 0, axis=0))
        return Moments.of(
            jnp.where(fresh, share * weight, 0.0), jnp.where(unknown, weight, 0.0), 2 * live.sum()
        )

    def cov(self, sums: Moments, n: Array) -> Array:
        return sums.cov(n)


def sample_increments(line: Timeline, times: Array, stream: Stream, n: int, split: bool) -> Increments:
    """n samples for each mode and step. With `split`, a failure counts once even if several modes fail in its step."""
    counts = line.counts()
    owner = np.repeat(np.arange(len(counts)), counts)
    fast = eqx.tree_at(lambda own: own.space, line, line.space.for_sampling())
    chunks = -(-n // max(_CHUNK_INPUTS // line.space.size, 64))
    budget = driver.Budget(n, chunk=-(-n // chunks))

    def step(earlier: tuple[Array, Array], j: Array) -> tuple[Any, Increments]:
        span, first = times[jnp.stack([jnp.maximum(j - 1, 0), j])], j == 0
        centres, found, calls = _centres(lax.stop_gradient(line), lax.stop_gradient(span), first, earlier[0])
        tails = jnp.where(found, special.ndtr(-jnp.linalg.norm(centres, axis=1)), 0.0)

        def one(mode: Array) -> Increments:
            proposal = _mixture(centres, found & (owner == mode), tails, earlier[1])
            own = stream.fold(j).fold(mode)
            sampler = _IncrementSampler(fast.space, own, fast, mode, proposal, span, first, split)
            return Increments(driver.run(sampler, budget)[0], sampler.unit)

        gains = lax.map(one, jnp.arange(len(counts)))
        gains = eqx.tree_at(
            lambda own: own.moments.n_evals, gains, replace_fn=lambda x: x.at[0].add(2 * calls.sum())
        )
        return (jnp.where(found[:, None], centres, 0.0), tails), gains

    start = jnp.zeros((owner.size, line.space.size)), jnp.zeros(owner.size)
    return jax.tree.map(jnp.transpose, lax.scan(step, start, jnp.arange(times.size))[1])
