"""Synthetic problems with a hidden failure region, in shapes on which `estimate` was developed.

They follow the conventions of `hidden_regions`. The first five need several unlikely inputs at once, and the
last five have margins in unlike units.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxrel as rel
from tests.cases import Phi
from tests.engineering_regions import GRID, WEIGHTS, gumbel_on_grid, shares, solve
from tests.hidden_regions import either, probabilities, quantile


def over_safe_margins(chance, mean, std):
    """The integral of `chance` over the positive values of a normal margin."""
    weighted = lambda m: stats.norm.pdf(m, mean, std) * chance(m)
    return integrate.quad(weighted, 0, mean + 10 * std, points=[mean], epsabs=0, epsrel=1e-6)[0]


def _lock_in(x):
    tuned = jnp.abs(x["speed"] - x["shedding"]) < x["band"]
    across = jnp.cos(jnp.radians(x["heading"] - x["axis"])) > x["sector"]
    lively = jnp.logical_and(x["damping"] < x["light"], x["ice"] > x["thick"])
    stress = jax.lax.cond(tuned & across & lively, lambda s: s * x["gain"], lambda s: s, x["stress"])
    return jnp.log(x["strength"] / stress)


def lock_in(rng, d):
    """A lightly damped, iced stay resonates in a band of wind speeds from a sector of the compass."""
    obvious, hidden = probabilities(rng)
    given, spread = rng.uniform(0.05, 0.9), np.hypot(0.07, 0.22)
    p = shares(rng, hidden / given, d - 2)
    above = p[0] * (1 - p[0]) * rng.uniform(0.1, 1)
    slow, fast = stats.weibull_min.isf([above + p[0], above], 2.0, scale=8.0)
    inputs = {
        "strength": rel.LogNormal(mu=5 - quantile(obvious) * spread, sigma=0.07),
        "stress": rel.LogNormal(mu=5.0, sigma=0.22),
        "speed": rel.Weibull(shape=2.0, scale=8.0),
        "heading": rel.Uniform(low=0.0, high=360.0),
        "damping": rel.Gamma(shape=5.0, scale=0.002),
        "ice": rel.Frechet(shape=3.0, scale=2.0),
        "shedding": (slow + fast) / 2,
        "band": (fast - slow) / 2,
        "axis": rng.uniform(0, 360),
        "sector": np.cos(np.pi * p[1]),
        "light": stats.gamma.ppf(p[2], 5.0, scale=0.002),
        "thick": stats.invweibull.isf(p[3], 3.0, scale=2.0),
        "gain": np.exp((quantile(given) - quantile(obvious)) * spread),
    }
    return rel.Problem(_lock_in, inputs), (1 - hidden / given) * obvious + hidden


def _hangers(x):
    broken = (x["section"] < x["needed"]).astype(float)
    unzipped = jnp.max(jnp.convolve(broken, x["window"])) > jnp.sum(x["window"]) - 0.5
    return x["resistance"] - x["moment"] - unzipped * x["redistributed"]


def hangers(rng, d):
    """The deck takes a further moment if k neighbours fail anywhere in a row of corroded hangers."""
    obvious, hidden = probabilities(rng)
    given, k, moment = rng.uniform(0.05, 0.9), rng.integers(3, 7), gumbel_on_grid(900.0, 60.0)

    def some_run(p):  # A Markov chain on the length of the current run, which stops at k.
        step = np.diag(np.full(k, p), 1)
        step[:k, 0], step[k, k] = 1 - p, 1
        return np.linalg.matrix_power(step, d - 2)[0, k]

    def fails(loc):
        return WEIGHTS @ stats.gumbel_l.cdf(moment, loc, 40.0)

    sound = solve(fails, obvious, 500, 5000)
    inputs = {
        "resistance": rel.GumbelMin(loc=sound, scale=40.0),
        "moment": rel.Gumbel(loc=900.0, scale=60.0),
        "section": rel.Beta(a=np.full(d - 2, 9.0), b=2.0),
        "needed": stats.beta.ppf(solve(some_run, hidden / given, 1e-6, 1), 9.0, 2.0),
        "window": (np.arange(6) < k).astype(float),
        "redistributed": sound - solve(fails, given, 500, 5000),
    }
    return rel.Problem(_hangers, inputs), (1 - hidden / given) * obvious + hidden


def _ponding(x):
    depth = jnp.maximum(x["rain"] - x["gutter"], 0) * jnp.maximum(x["duration"] - x["filling"], 0)
    return x["capacity"] - x["dead"] - jnp.heaviside(x["debris"] - x["grate"], 0.0) * x["weight"] * depth


def ponding(rng, d):
    """Water on a roof with a blocked overflow: the product of an excess of rain and an excess of time."""
    obvious, hidden = probabilities(rng)
    spread = np.hypot(0.3, 0.1)
    margin = -quantile(obvious) * spread
    typical = margin / rng.uniform(0.05, 1)

    def exceeds(m):  # The excesses are exponential, and the tail of their product is a Bessel function.
        root = 2 * np.sqrt(m / typical)
        return root * special.k1(root)

    p = shares(rng, hidden / over_safe_margins(exceeds, margin, spread), d - 2)
    inputs = {
        "capacity": rel.Normal(mean=1.2 + margin, std=0.3),
        "dead": rel.Normal(mean=1.2, std=0.1),
        "rain": rel.Exponential(rate=1 / 15),
        "duration": rel.Exponential(rate=1 / 0.7),
        "debris": rel.Gumbel(loc=2.0, scale=0.6),
        "gutter": -15 * np.log(p[0]),
        "filling": -0.7 * np.log(p[1]),
        "grate": stats.gumbel_r.isf(p[2], 2.0, 0.6),
        "weight": typical / (15 * 0.7),
    }
    return rel.Problem(_ponding, inputs), obvious + hidden


def _missed_crack(x):
    def interval(state, response):
        depth, repaired = state
        repaired = repaired | (depth * response > x["threshold"])
        return (jnp.where(repaired, x["residual"], depth * x["growth"]), repaired), None

    (depth, _), _ = jax.lax.scan(interval, (x["flaw"], jnp.array(False)), x["response"])
    return x["toughness"] - 1.12 * x["stress"] * jnp.sqrt(jnp.pi * depth)


def missed_crack(rng, d):
    """A crack grows until an inspection finds it. The deep ones that matter are the least often missed."""
    obvious, hidden = probabilities(rng)
    given, growth, noise = rng.uniform(0.1, 0.6), rng.uniform(1.1, 1.4), rng.uniform(0.6, 1.2)
    n, spread = d - 3, np.hypot(0.1, 0.12)
    depth = np.log(2e-3) + 0.4 * GRID + np.log(growth) * np.arange(n + 1)[:, None]  # logarithms, by interval
    intensity = np.log(1.12 * 200 * np.sqrt(np.pi))

    def breaks(mu):
        return Phi((intensity + depth[-1] / 2 - mu) / spread)

    def missed(threshold):
        return Phi((threshold - depth[:-1]) / noise).prod(axis=0)

    mu = solve(lambda m: WEIGHTS @ breaks(m), given, 0, 8)
    threshold = solve(lambda t: WEIGHTS @ (missed(t) * breaks(mu)), hidden, -15, 5)
    inputs = {
        "toughness": rel.LogNormal(mu=mu, sigma=0.1),
        "stress": rel.LogNormal(mu=np.log(200.0), sigma=0.12),
        "flaw": rel.LogNormal(mu=np.log(2e-3), sigma=0.4),
        "response": rel.LogNormal(mu=np.zeros(n), sigma=noise),
        "threshold": np.exp(threshold),
        "growth": growth,
        "residual": np.exp(2 * (mu - intensity + quantile(obvious) * spread)),
    }
    return rel.Problem(_missed_crack, inputs), (1 - WEIGHTS @ missed(threshold)) * obvious + hidden


def _rating_table(x):
    cover = 2 - jnp.digitize(jnp.mean(x["cover"]), x["cover_classes"])
    chloride = jnp.digitize(jnp.mean(x["chloride"]), x["chloride_classes"])
    moisture = jnp.digitize(jnp.mean(x["moisture"]), x["moisture_classes"])
    return 1 - x["shear"] / (jnp.asarray(x["factor"])[cover, chloride, moisture] * x["resistance"])


def rating_table(rng, d):
    """A table reduces the resistance if three surveys, each a mean of correlated readings, all rate poorly."""
    obvious, hidden = probabilities(rng)
    n, spread, worst = (d - 2) // 3, np.hypot(0.13, 0.18), rng.uniform(0.1, 0.4)
    severity = np.indices((2, 2, 2)).sum(axis=0)
    given = np.linspace(rng.uniform(0.05, 0.5), 0.95, 4)[severity]
    mean_given = np.sum(given * worst**severity * (1 - worst) ** (3 - severity))
    factor = np.ones((3, 3, 3))
    factor[1:, 1:, 1:] = np.exp((quantile(obvious) - quantile(given)) * spread)
    inputs = {
        "resistance": rel.LogNormal(mu=6 - quantile(obvious) * spread, sigma=0.13),
        "shear": rel.LogNormal(mu=6.0, sigma=0.18),
        "factor": factor,
    }
    surveys = ("cover", 50.0, 7.0, -1), ("chloride", 0.3, 0.05, 1), ("moisture", 65.0, 5.0, 1)
    distance, correlation = np.abs(np.subtract.outer(np.arange(n), np.arange(n))), {}
    for (name, mean, std, sign), p in zip(surveys, shares(rng, hidden / mean_given, 3), strict=True):
        matrix = correlation[name, name] = np.exp(-distance / rng.uniform(0.5, 5))
        inputs[name] = rel.Normal(mean=np.full(n, mean), std=std)
        edges = mean - sign * quantile([p, p * worst]) * std * np.sqrt(matrix.mean())
        inputs[f"{name}_classes"] = np.sort(edges)
    problem = rel.Problem(_rating_table, inputs, correlation=correlation)
    return problem, (1 - hidden / mean_given) * obvious + hidden


def _relief(x):
    holding = x["burst"] - x["pressure"]  # Pa
    venting = x["vent"] - x["boil_off"]  # kg/h
    return jnp.minimum(x["wall"] - x["pit"], jnp.maximum(holding, venting))  # the first in m


def relief(rng, d):
    """A tank leaks through a pit, or bursts if neither shell nor vent copes with correlated demands."""
    obvious, hidden = probabilities(rng)
    rho, ratio = rng.uniform(0.2, 0.9), rng.uniform(0.6, 1.4)
    spread = np.hypot(0.08, 0.2), np.hypot(0.15, 0.3)
    shared = rho * 0.2 * 0.3 / (spread[0] * spread[1])

    def both(beta):
        each = Phi((np.sqrt(shared) * GRID - np.array([[beta], [ratio * beta]])) / np.sqrt(1 - shared))
        return WEIGHTS @ each.prod(axis=0)

    beta = solve(both, hidden, 0, 10)
    inputs = {
        "pit": rel.Gamma(shape=3.0, scale=4e-4),
        "wall": stats.gamma.isf(obvious, 3.0, scale=4e-4),
        "pressure": rel.LogNormal(mu=np.log(8e5), sigma=0.2),
        "burst": rel.LogNormal(mu=np.log(8e5) + beta * spread[0], sigma=0.08),
        "boil_off": rel.LogNormal(mu=np.log(3e3), sigma=0.3),
        "vent": rel.LogNormal(mu=np.log(3e3) + ratio * beta * spread[1], sigma=0.15),
    }
    problem = rel.Problem(_relief, inputs, normal_correlation={("pressure", "boil_off"): rho})
    return problem, either(obvious, hidden)


def _critical_speed(x):
    natural = 30 / jnp.pi * jnp.sqrt(x["stiffness"] / jnp.sum(x["mass"]))
    separation = jnp.abs(natural - x["running"]) - x["band"] * x["running"]  # rpm
    return jnp.sort(jnp.array([separation, x["allowed"] - x["tilt"]]))[0]  # the second in rad


def critical_speed(rng, d):
    """A machine base tilts, or its natural frequency falls in a narrow band, with safe values either side."""
    obvious, hidden = probabilities(rng)
    band, side, shape = rng.uniform(0.015, 0.05), rng.choice([-1, 1]), 15.0 * (d - 2)
    tail = Phi(-np.abs(GRID))
    mass = 40 * np.where(GRID < 0, stats.gamma.ppf(tail, shape), stats.gamma.isf(tail, shape))
    nominal = 30 / np.pi * np.sqrt(1.5e8 / (40 * shape))

    def resonates(offset):
        edges = nominal * np.exp(side * offset) * np.array([[1 - band], [1 + band]])
        beyond = Phi(-side * np.log((edges * np.pi / 30) ** 2 * mass / 1.5e8) / 0.15)
        return WEIGHTS @ np.abs(beyond[0] - beyond[1])

    inputs = {
        "stiffness": rel.LogNormal(mu=np.log(1.5e8), sigma=0.15),
        "mass": rel.Gamma(shape=np.full(d - 2, 15.0), scale=40.0),
        "tilt": rel.Frechet(shape=9.0, scale=4e-4),
        "allowed": stats.invweibull.isf(obvious, 9.0, scale=4e-4),
        "running": nominal * np.exp(side * solve(resonates, hidden, 0, 1)),
        "band": band,
    }
    return rel.Problem(_critical_speed, inputs), either(obvious, hidden)


def _mirror(x):
    thermal = x["hottest"] - x["ambient"] - x["heating"]  # K
    optical = x["budget"] - jnp.sum(x["piston"] ** 2)  # nm²
    return -jnp.logaddexp(-thermal, -optical)


def mirror(rng, d):
    """A smooth minimum of a margin in K and a budget for the summed squared errors of many segments."""
    obvious, hidden = probabilities(rng)
    n, std, spread = d - 2, 10 ** rng.uniform(1, 2.5), np.hypot(4, 3)
    bias, margin = rng.normal(0, rng.uniform(0.2, 1.5), n), -quantile(obvious) * spread
    squares = stats.ncx2(n, bias @ bias, scale=std**2)
    budget = std**2 * solve(lambda t: squares.sf(t * std**2), hidden, n, 15 * n)
    inputs = {
        "ambient": rel.Normal(mean=285.0, std=4.0),
        "heating": rel.Normal(mean=20.0, std=3.0),
        "hottest": 305 + margin,
        "piston": rel.Normal(mean=bias * std, std=std),
        "budget": budget,
    }
    rest = over_safe_margins(lambda m: squares.sf(budget + np.log(-np.expm1(-m))), margin, spread)
    return rel.Problem(_mirror, inputs), obvious + rest


def _data_sheet(x):
    return jnp.min(jnp.concatenate([x["value"] - x["lower"], x["upper"] - x["value"]]))


def data_sheet(rng, d):
    """Two-sided limits on many characteristics of one batch, each in its SI unit, over eighteen decades."""
    obvious, hidden = probabilities(rng)
    mu, sigma = np.log(10) * rng.uniform(-9, 9, d), rng.uniform(0.02, 0.1, d)
    loading = rng.uniform(-0.7, 0.7, d)
    part = rng.dirichlet(np.full(d - 1, 0.3)) + 1e-6
    p = np.insert(hidden * part, np.argmin(mu + np.log(sigma)), obvious)
    below = rng.uniform(0.02, 0.98, d)
    low, high = quantile(p * below), -quantile(p * (1 - below))
    centre, rest = np.outer(GRID, loading), np.sqrt(1 - loading**2)
    outside = np.minimum(Phi((low - centre) / rest) + Phi((centre - high) / rest), 1 - 1e-15)
    inputs = {
        "value": rel.LogNormal(mu=mu, sigma=sigma),
        "lower": np.exp(mu + sigma * low),
        "upper": np.exp(mu + sigma * high),
    }
    matrix = np.outer(loading, loading) + np.diag(rest**2)
    problem = rel.Problem(_data_sheet, inputs, normal_correlation={("value", "value"): matrix})
    return problem, WEIGHTS @ -np.expm1(np.log1p(-outside).sum(axis=1))


def _governing(x):
    demand = x["wind"] * x["effect"]
    capacity = jnp.array([x["rotation"], x["anchor"], x["soil"]])  # rad, N and Pa
    return (capacity - demand)[jnp.argmax(demand / capacity)]


def governing(rng, d):
    """The margin, in its own unit, of whichever of three checks on a mast has the highest utilisation."""
    obvious, hidden = probabilities(rng)
    gust, part = rng.uniform(0.03, 0.08), rng.uniform(0.1, 0.9)
    wind, shape, sigma = gumbel_on_grid(1.0, gust), rng.uniform(6, 12), rng.uniform(0.25, 0.45)
    effect = np.array([0.01, 2e5, 1.5e5]) * 10 ** rng.uniform(-0.5, 0.5, 3)
    checks = (
        lambda mu: Phi((np.log(wind) - mu) / 0.04),
        lambda mu: stats.weibull_min.cdf(wind, shape, scale=np.exp(mu)),
        lambda mu: Phi((np.log(wind) - mu) / sigma),
    )
    mu, holds = [], 0.0
    for check, p in zip(checks, (obvious, hidden * part, hidden * (1 - part)), strict=True):
        mu.append(solve(lambda m, check=check: WEIGHTS @ check(m), p, 0, 8))
        holds += np.log1p(-np.minimum(check(mu[-1]), 1 - 1e-15))
    inputs = {
        "wind": rel.Gumbel(loc=1.0, scale=gust),
        "rotation": rel.LogNormal(mu=mu[0] + np.log(effect[0]), sigma=0.04),
        "anchor": rel.Weibull(shape=shape, scale=np.exp(mu[1]) * effect[1]),
        "soil": rel.LogNormal(mu=mu[2] + np.log(effect[2]), sigma=sigma),
        "effect": effect,
    }
    return rel.Problem(_governing, inputs), WEIGHTS @ -np.expm1(holds)


PLANT = [
    (lock_in, 6),
    (hangers, 40),
    (ponding, 5),
    (missed_crack, 8),
    (rating_table, 26),
    (relief, 5),
    (critical_speed, 12),
    (mirror, 60),
    (data_sheet, 20),
    (governing, 4),
]
"""Synthetic shapes, and their dimensions, on which `estimate` was developed."""
