"""The point of an intersection of half-spaces that is nearest the origin."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrel.numerics.host import arrays, control, xp

_GIVE = 1e-7  # of each limit, for a unit of its multiplier
_GAP = 1e-9  # the largest product of a multiplier and its slack at the answer
_MOST_STEPS = 40


class _Iterate(NamedTuple):
    multipliers: Array
    slacks: Array
    n_steps: Array


def nearest_on_planes(beta: Array, alpha: Array) -> tuple[Array, Array]:
    """The shortest u with alpha u >= beta, and its multipliers, by a primal-dual interior point method.

    The limits give a little, so that there is an answer even if they contradict each other. A further last axis
    of both arguments makes a batch of such problems.
    """
    beta, identity = xp.clip(beta, -100.0, 100.0), np.eye(len(beta))
    matrix = xp.einsum("pd...,qd...->...pq", alpha, alpha) + _GIVE * identity

    def step(old: _Iterate) -> _Iterate:
        pull, slack = old.multipliers, old.slacks
        aim = 0.1 * xp.mean(pull * slack, axis=0) / pull
        residual = aim + beta - xp.einsum("...pq,q...->p...", matrix, pull)
        change = arrays.solve_positive(matrix + identity * (slack / pull).T[..., None], residual.T).T
        easing = aim - slack - slack / pull * change
        share = 0.95 / xp.maximum(xp.maximum(-change / pull, -easing / slack).max(axis=0), 0.95)
        return _Iterate(pull + share * change, slack + share * easing, old.n_steps + 1)

    def unfinished(now: _Iterate) -> Array:
        return (xp.max(now.multipliers * now.slacks, axis=0) > _GAP) & (now.n_steps < _MOST_STEPS)

    start = _Iterate(xp.full_like(beta, 3.0), xp.full_like(beta, 3.0), xp.zeros(beta.shape[1:], int))
    pull = control.while_each(unfinished, step, start).multipliers
    return xp.einsum("p...,pd...->d...", pull, alpha), pull
