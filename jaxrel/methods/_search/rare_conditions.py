"""Looking for failures where the rare conditions in g hold together, such as several inputs in narrow bands.

No scattered sample may meet such an event, and g has no slope towards it. A small subset simulation follows the
distance to those conditions, like the branch distance of search-based software testing (Korel 1990).
"""

from jax import Array

from jaxrel.methods._mcmc.levels import Layout, run_levels
from jaxrel.model.conditions import value_and_gaps
from jaxrel.model.space import Space, sampled
from jaxrel.numerics.host import control, per_sample, xp
from jaxrel.numerics.random import Stream

_LAYOUT = Layout(chains=50, length=10, max_levels=16)
_PILOT = 256  # plain samples, which show the rare side of each condition and its unit


def _at(space: Space, u: Array) -> tuple[Array, Array]:
    x = space.physical(space.split(u))
    value, gaps = value_and_gaps(lambda: space.evaluate(x))
    return value.reshape(()), gaps


def failures_at_rare_conditions(space: Space, stream: Stream) -> tuple[Array, Array, Array]:
    """Samples (rows) that meet as many of the rare conditions as they can, which of them fail, and the calls."""
    if not space.has_conditions:
        return xp.zeros((0, space.size)), xp.zeros(0, bool), xp.int64(0)
    g, gaps = per_sample(_at, space, stream.fold(0).normals((space.size, _PILOT)))
    gaps = xp.where(xp.isfinite(gaps), gaps, 0.0)
    usual_side = xp.where(xp.mean(gaps > 0, axis=1) > 0.5, 1.0, -1.0)
    scatter = xp.abs(gaps - gaps.mean(axis=1, keepdims=True)).mean(axis=1)
    varies = gaps.max(axis=1) > gaps.min(axis=1)
    scale, unit_of_g = (
        xp.where(varies, usual_side / scatter, 0.0),
        xp.abs(xp.where(xp.isfinite(g), g, 0.0)).mean(),
    )

    def distances(u: Array) -> Array:
        """Above 1 until all the conditions have switched. From there g leads on to failure."""
        g, gaps = per_sample(_at, space, u)
        short = xp.where(scale[:, None] * gaps > 0, scale[:, None] * gaps, 0.0).sum(axis=0)
        return sampled(
            xp.where(xp.isnan(g), xp.inf, xp.where(short > 0, 1 + short, g / (xp.abs(g) + unit_of_g)))
        )

    def search() -> tuple[Array, Array, Array]:
        run = run_levels(distances, space.size, stream.fold(1), _LAYOUT)
        return run.points.T, space.margins(run.points) <= 0, _PILOT + run.n_evals + _LAYOUT.size

    nothing = xp.zeros((_LAYOUT.size, space.size)), xp.zeros(_LAYOUT.size, bool), xp.int64(_PILOT)
    return control.cond(varies.any(), search, lambda: nothing)
