"""A few calls of g, in directions of their own, that look for a failure region a method has missed."""

from jax import Array

from jaxrel.methods._search.hlrf import directions
from jaxrel.model import margins
from jaxrel.model.space import Space
from jaxrel.numerics import special
from jaxrel.numerics.host import control, xp
from jaxrel.numerics.random import Stream

_AROUND = 1024
_HEAVIEST = 5.0  # the logarithm of the largest weight that counts, over the weight at the point


def count(dimension: int) -> int:
    return len(_directions(dimension)) + 1


def _directions(dimension: int) -> Array:
    return xp.asarray(directions(dimension, min(max(4 * dimension, 16), 64)))


def probe(space: Space, pf: Array, offset: float) -> tuple[Array, Array]:
    """Points (columns) at `offset` beyond the distance of a plane with probability pf, and which fail.

    A half-space through a failing point would hold about as much probability as pf itself, or more.
    Above a pf of 1e-2 plain samples see every such region, so no point counts. Nor does any if the origin
    fails: failure is then rare because samples in many dimensions lie far from it, not for want of a half-space.
    """
    radius = offset - special.ndtri(xp.clip(xp.nan_to_num(pf), 1e-200, 0.5))
    points = radius * _directions(space.size).T
    failing = space.margins(xp.pad(points, ((0, 0), (0, 1)))) <= 0
    return points, failing[:-1] & ~failing[-1] & (pf < 1e-2)


def least_probability(space: Space, stream: Stream, point: Array, asked: Array) -> tuple[Array, Array]:
    """A value that pf exceeds with 97.5 % confidence, from a few importance samples around a point; and the calls."""

    def sample() -> Array:
        noise = stream.normals((space.size, _AROUND))
        failed = space.margins(xp.where(asked, point[:, None] + noise, xp.nan)) <= 0
        # Leaving out the heavy weights nearer the origin lowers the estimate, and makes its error reliable.
        rise = point @ noise
        weights = xp.where(failed & (rise > -_HEAVIEST), xp.exp(-rise), 0.0)
        return xp.exp(-0.5 * point @ point) * (weights.mean() - 2 * weights.std() / _AROUND**0.5)

    return control.cond(asked, sample, lambda: xp.float64(0)), asked * _AROUND


def keeps_sign(
    margin: margins.Margin, dimension: int, asked: Array, reach: float
) -> tuple[Array, Array, Array]:
    """Whether the origin is safe; where `asked`, whether all probes out to `reach` agree with it; and the calls.

    A search finds no design point on a flat g either, so only this shows that a limit state is out of reach.
    """
    rays, safe = (
        xp.asarray(directions(dimension, 64)),
        margins.values(margin, xp.zeros((dimension, 1)))[..., 0] > 0,
    )

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        radius = state[0] + 0.5
        values = margins.values(margin, radius * rays.T)
        return radius, state[1] & xp.all(xp.where(safe[..., None], values > 0, values <= 0), axis=-1)

    radius, kept = control.while_loop(lambda s: (s[0] < reach) & s[1].any(), widen, (xp.float64(0), asked))
    return safe, kept, 1 + (2 * radius).astype(xp.int32) * len(rays)
