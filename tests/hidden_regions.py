"""A seeded generator of problems with a failure region that the slope of g does not lead to.

Each problem has an obvious region, and a hidden one with 0.1 to 300 times its probability. All have closed
forms. A shape is one limit state whose numbers are fixed inputs, so it compiles once for each dimension.
"""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats

import jaxrel as rel
from tests.cases import Phi

quantile = stats.norm.ppf


def either(*pf):
    return -np.expm1(np.log1p(-np.array(pf)).sum())


def probabilities(rng):
    """Of the obvious region and of the hidden one."""
    obvious = 10 ** rng.uniform(-9, -5.5)
    return obvious, obvious * 10 ** rng.uniform(-1, 2.5)


def conditions(rng, places, p, most):
    """Limits and signs of 2 to `most` conditions `sign * u > limit` that all hold with probability p.

    The places that take no part have a limit that always holds. Half of the problems have one sign throughout.
    """
    k = rng.integers(2, min(most, places) + 1)
    limits = np.full(places, -1e3)
    limits[rng.choice(places, k, replace=False)] = -quantile(p ** rng.dirichlet(np.full(k, 8.0)))
    return limits, rng.choice([-1.0, 1.0], places if rng.random() < 0.5 else 1) * np.ones(places)


def normals(size):
    return rel.Normal(mean=np.zeros(size), std=1.0)


def _barriers(x):
    breached = jnp.all(x["sign"] * (x["v"] - 0.5) > x["limit"])
    return x["R"] - x["S"] - jnp.where(breached, x["A"], 0.0)


def barriers(rng, d):
    """A further load acts if every one of several barriers is breached."""
    obvious, hidden = probabilities(rng)
    given, spread = rng.uniform(0.05, 0.9), np.hypot(1.5, 1.5)
    margin = -quantile(obvious) * spread
    limits, signs = conditions(rng, d - 3, hidden / given, most=10)
    inputs = {
        "R": rel.Normal(mean=10 + margin, std=1.5),
        "S": rel.Normal(mean=10.0, std=1.5),
        "A": rel.Normal(mean=margin + quantile(given) * np.hypot(spread, 2.0), std=2.0),
        "v": rel.Uniform(low=np.zeros(d - 3), high=1.0),
        "limit": np.where(limits > -100, Phi(limits) - 0.5, -1.0),
        "sign": signs,
    }
    return rel.Problem(_barriers, inputs), (1 - hidden / given) * obvious + hidden


def _corner(x):
    y = x["frame"] @ x["u"]
    return jnp.minimum(x["beta"] - y[0], x["unit"] * jnp.max(x["limit"] - x["sign"] * y[1:]))


def corner(rng, d):
    """The least of two margins. The one in larger units fails only if several conditions hold at once."""
    obvious, hidden = probabilities(rng)
    limits, signs = conditions(rng, d - 1, hidden, most=10)
    frame = stats.ortho_group.rvs(d, random_state=rng) if rng.random() < 0.5 else np.eye(d)
    fixed = {"beta": -quantile(obvious), "unit": 10 ** rng.uniform(1, 7), "limit": limits, "sign": signs}
    return rel.Problem(_corner, {"u": normals(d), "frame": frame} | fixed), either(obvious, hidden)


def _bowl(x):
    y = x["frame"] @ x["u"]
    return jnp.minimum(x["beta"] - y[0], x["unit"] * (x["depth"] + x["bend"] @ y[2:] ** 2 - y[1]))


def bowl(rng, d):
    """The least of two margins. The one in larger units has a convex failure domain."""
    obvious, hidden = probabilities(rng)
    k, bend = rng.integers(1, d - 1), rng.uniform(0.02, 0.3)

    def miss(depth):
        inner = integrate.quad(lambda t: stats.chi.pdf(t, k) * Phi(-depth - bend * t * t), 0, 15, epsabs=0)
        return np.log(inner[0] / hidden)

    fixed = {
        "beta": -quantile(obvious),
        "unit": 10 ** rng.uniform(1, 7),
        "depth": optimize.brentq(miss, -8, 8),
        "bend": bend * (np.arange(d - 2) < k),
        "frame": stats.ortho_group.rvs(d, random_state=rng),
    }
    return rel.Problem(_bowl, {"u": normals(d)} | fixed), either(obvious, hidden)


DEVELOPMENT = [(barriers, 9), (barriers, 24), (corner, 16), (bowl, 16)]
"""Shapes and dimensions on which `estimate` was developed."""


def generate(shapes, seeds):
    """A name, a problem and its pf for each shape and seed."""
    for shape, d in shapes:
        for seed in seeds:
            yield f"{shape.__name__}, {d} inputs", *shape(np.random.default_rng([seed, d]), d)
