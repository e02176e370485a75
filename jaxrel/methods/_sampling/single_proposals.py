"""Drawing from an importance density in float32, and the same samples again in float64."""

import functools
from typing import Any

import numpy as np
from jax import Array

from jaxrel.methods._sampling.proposals import Given, Mixture, Proposal, draw_given
from jaxrel.model.space import Space
from jaxrel.numerics import single_special
from jaxrel.numerics.fusion import stored
from jaxrel.numerics.host import on_host, per_sample, xp
from jaxrel.numerics.narrowing import in_float32, rounded_once
from jaxrel.numerics.random import Stream
from jaxrel.numerics.single_random import Words

_UNROLLED = 32  # up to so many rows, adding them one by one is quicker than XLA's sums and matrix products
_FEW_COMPONENTS = 8


def draw(
    proposal: Proposal, space: Space, stream: Stream, index: Array, *, in_float64: bool
) -> tuple[Array, Array]:
    """The samples `index` as columns, and the logarithms of their weights."""
    (words,) = Words.draw(stream.fold(1), index, [((space.size + 1) // 2,)], in_float64=in_float64)
    noise = stored(words.normal_rows, index)[: space.size]
    if isinstance(proposal, Given):
        return per_sample(draw_given if in_float64 else _draw_given_in_single, (proposal, space), noise)
    assert isinstance(proposal, Mixture) and proposal.last is None
    if len(proposal.shares) == 1:
        return _from_one_normal(proposal, noise, index)
    lot = Words.draw(stream.fold(2), index, [()], in_float64=in_float64)[0].uniform_pair()[0].below
    u = _from_several_normals(proposal, noise, lot, index)
    return u, _log_weight(proposal, u, index)


def _draw_given_in_single(fixed: tuple[Given, Space], noise: Array) -> tuple[Array, Array]:
    return in_float32(lambda noise: draw_given(fixed, noise), noise)


def _from_one_normal(mixture: Mixture, noise: Array, index: Array) -> tuple[Array, Array]:
    """The noise then gives the density at once."""
    centre = mixture.centres[0]
    if mixture.covariances is None:
        return noise + _like(noise, centre[:, None]), _like(noise, -0.5 * centre @ centre) - _times(
            centre[None], noise
        )[0]
    root, _, log_volume = (part[0] for part in mixture.covariances)
    u = stored(lambda: _times(root, noise) + _like(noise, centre[:, None]), index)
    return u, _half_squares_less(noise, u) + _like(noise, log_volume)


def _from_several_normals(mixture: Mixture, noise: Array, lot: Array, index: Array) -> Array:
    edges = _like(noise, xp.cumsum(mixture.shares) / mixture.shares.sum())
    pick = stored(lambda: _sum((edges[:-1, None] < lot).astype(xp.int32)), index)

    def place() -> Array:
        shaped = noise
        for k, root in enumerate([] if mixture.covariances is None else mixture.covariances.root):
            shaped = xp.where(pick == k, _times(root, noise), shaped)
        return shaped + xp.take(_like(noise, mixture.centres.T), pick, axis=1, mode="clip")

    return stored(place, index)


def _log_weight(mixture: Mixture, u: Array, index: Array) -> Array:
    """`Mixture.log_weight`, in the precision of u."""
    centres, log_shares = mixture.centres, xp.log(mixture.shares)
    shaped = [] if mixture.covariances is None else list(zip(*mixture.covariances, strict=True))
    ratios = []
    for k, (_, inverse_root, log_volume) in enumerate(shaped):
        local = stored(lambda k=k, m=inverse_root: _times(m, u - _like(u, centres[k][:, None])), index)  # type: ignore[misc]
        ratios.append(_half_squares_less(u, local) + _like(u, log_shares[k] - log_volume))
    offsets = (log_shares - 0.5 * xp.sum(centres**2, axis=1))[len(shaped) :, None]
    ratios, plain = stored(lambda: (ratios, _times(centres[len(shaped) :], u) + _like(u, offsets)), index)
    # A traced search leaves dozens of components, which would take long to compile one by one.
    blocks = [*(row[None] for row in ratios), *(plain[:, None] if len(plain) <= _FEW_COMPONENTS else [plain])]
    top = stored(lambda: functools.reduce(xp.maximum, (block.max(axis=0) for block in blocks)), index)
    total = functools.reduce(xp.add, (xp.exp(block - top).sum(axis=0) for block in blocks))
    return -top - (single_special.log(total) if u.dtype == np.float32 else xp.log(total))


def _like(samples: Array, constant: Any) -> Array:
    return rounded_once(constant) if samples.dtype == np.float32 else constant


def _sum(rows: Array) -> Array:
    return rows.sum(axis=0, dtype=rows.dtype) if len(rows) > _UNROLLED else functools.reduce(xp.add, rows)


def _half_squares_less(first: Array, second: Array) -> Array:
    """Half the squared length of each column of `first`, less that of `second`."""
    return 0.5 * _sum((first - second) * (first + second))


def _times(matrix: Array, columns: Array) -> Array:
    matrix = _like(columns, matrix)
    if on_host():
        return matrix @ columns
    if len(columns) > _UNROLLED:
        return xp.matmul(matrix, columns, precision="highest")  # a GPU would keep three digits
    return functools.reduce(xp.add, (matrix[:, j, None] * row for j, row in enumerate(columns)))
