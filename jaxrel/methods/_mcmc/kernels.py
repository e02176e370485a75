"""Markov kernels that leave a standard normal, restricted to g <= threshold, unchanged.

A kernel is a proposal that is reversible for the standard normal; `step` then accepts exactly the
proposals inside the region. Chains are the columns of u.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxrel.methods._mcmc.buffers import computed_once
from jaxrel.numerics.host import xp
from jaxrel.numerics.random import Stream

Margins = Callable[[Array], Array]
Proposal = Callable[[Stream, Array, Array], Array]
"""(stream, u, spread) -> candidates."""


class Chains(NamedTuple):
    u: Array
    g: Array


def conditional(stream: Stream, u: Array, spread: Array) -> Array:
    """Conditional sampling (Papaioannou, Betz, Zwirglmaier and Straub 2015). It moves every component."""
    return xp.sqrt(1 - spread**2) * u + spread * stream.normals(u.shape)


def metropolis(stream: Stream, u: Array, spread: Array) -> Array:
    """The component-wise modified Metropolis of Au and Beck (2001), with uniform steps of up to 1."""
    candidate = u + 2 * stream.fold(0).uniforms(u.shape) - 1
    return xp.where(stream.fold(1).uniforms(u.shape) < xp.exp(0.5 * (u**2 - candidate**2)), candidate, u)


KERNELS: dict[str, Proposal] = {"conditional": conditional, "metropolis": metropolis}


def step(
    margins: Margins, propose: Proposal, stream: Stream, chains: Chains, threshold: ArrayLike, spread: Array
) -> tuple[Chains, Array, Array]:
    """One move of every chain: the new chains, the share that moved, and how many proposals gave NaN."""
    candidate = computed_once(propose(stream, chains.u, spread))
    g = computed_once(margins(candidate))
    inside = g <= threshold
    moved = Chains(xp.where(inside, candidate, chains.u), xp.where(inside, g, chains.g))
    both = xp.where(inside, 1, xp.where(xp.isnan(g), 1 << 32, 0)).sum()  # two counts in one reduction
    return moved, (both & 0xFFFFFFFF) / g.size, both >> 32


def adapt(scale: Array, acceptance: Array, turn: ArrayLike) -> Array:
    """Steer the spread towards an acceptance rate of 0.44."""
    return xp.clip(scale * xp.exp((acceptance - 0.44) / xp.sqrt(turn + 1.0)), 1e-6, 1.0)
