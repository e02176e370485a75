"""Synthetic problems with a hidden failure region, in shapes on which `estimate` was developed.

They follow the conventions of `hidden_regions`. The first five need several unlikely inputs at once, and the
last five have margins in unlike units.
"""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxrel as rel
from tests.cases import Phi
from tests.hidden_regions import either, probabilities, quantile

GRID = np.linspace(-12, 12, 2401)
WEIGHTS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
"""The trapezoidal rule for the mean of a smooth function of one standard normal."""


def solve(chance, p, low, high):
    """Where a monotonic probability equals p."""
    return optimize.brentq(lambda t: np.log(max(chance(t), 1e-300) / p), low, high)


def shares(rng, p, k):
    """The probabilities of k independent conditions that all hold with probability p."""
    return p ** rng.dirichlet(np.full(k, 8.0))


def gumbel_on_grid(loc, scale):
    return loc - scale * np.log(-stats.norm.logcdf(GRID))


def _voting(x):
    lost = jnp.sum(x["anchor"] < x["demand"])
    return x["R"] - x["S"] * jnp.where(lost >= x["k"], x["surge"], 1.0)


def voting(rng, d):
    """The load is amplified if at least k of n Weibull anchors give way."""
    obvious, hidden = probabilities(rng)
    given, k, spread = rng.uniform(0.05, 0.9), rng.integers(3, 8), np.hypot(0.1, 0.2)
    each = solve(lambda p: stats.binom.sf(k - 1, d - 2, p), hidden / given, 1e-6, 1)
    scale = rng.uniform(80, 120, d - 2)
    inputs = {
        "R": rel.LogNormal(mu=5 - quantile(obvious) * spread, sigma=0.1),
        "S": rel.LogNormal(mu=5.0, sigma=0.2),
        "anchor": rel.Weibull(shape=5.0, scale=scale),
        "demand": stats.weibull_min.ppf(each, 5.0, scale=scale),
        "k": float(k),
        "surge": np.exp((quantile(given) - quantile(obvious)) * spread),
    }
    return rel.Problem(_voting, inputs), (1 - hidden / given) * obvious + hidden


def _two_groups(x):
    flood = jnp.prod(x["level"] > x["crest"])
    impact = jnp.prod(x["fender"] < x["energy"])
    return x["R"] - x["S"] - flood * x["extra"][0] - impact * x["extra"][1]


def two_groups(rng, d):
    """Two independent groups of barriers, each a product of indicators, let in a load each."""
    obvious, hidden = probabilities(rng)
    n, given, part = (d - 2) // 2, rng.uniform(0.2, 0.9, 2), rng.uniform(0.2, 0.8)
    p, spread = hidden * np.array([part, 1 - part]) / given, np.hypot(30, 40)
    margin = -quantile(obvious) * spread
    extra = margin + quantile(given) * spread
    inputs = {
        "R": rel.Normal(mean=200 + margin, std=30.0),
        "S": rel.Normal(mean=200.0, std=40.0),
        "level": rel.Gumbel(loc=np.full(n, 3.0), scale=0.4),
        "crest": stats.gumbel_r.isf(shares(rng, p[0], n), 3.0, 0.4),
        "fender": rel.LogNormal(mu=np.full(n, 6.0), sigma=0.25),
        "energy": np.exp(6 + 0.25 * quantile(shares(rng, p[1], n))),
        "extra": extra,
    }
    states = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    pf = np.where(states, p, 1 - p).prod(axis=1) @ Phi((states @ extra - margin) / spread)
    return rel.Problem(_two_groups, inputs), pf


def _brittle(x):
    prone = (x["temperature"] < x["transition"]) & (x["flaw"] > x["critical"]) & (x["rate"] > x["fast"])
    missed = (x["charpy"] < x["tough"]) & (x["inspection"] < x["miss"])
    return x["strength"] * jnp.where(prone & missed, x["knockdown"], 1.0) - x["stress"]


def brittle(rng, d):
    """The strength is knocked down if five conditions hold, on named scalars with five kinds of marginal."""
    obvious, hidden = probabilities(rng)
    given, stress = rng.uniform(0.05, 0.9), gumbel_on_grid(100.0, 12.0)
    p = shares(rng, hidden / given, d - 2)

    def fails(mu):
        return WEIGHTS @ Phi((np.log(stress) - mu) / 0.08)

    sound, weak = solve(fails, obvious, 3, 8), solve(fails, given, 3, 8)
    inputs = {
        "strength": rel.LogNormal(mu=sound, sigma=0.08),
        "stress": rel.Gumbel(loc=100.0, scale=12.0),
        "temperature": rel.Normal(mean=8.0, std=9.0),
        "flaw": rel.Exponential(rate=0.8),
        "rate": rel.LogNormal(mu=-7.0, sigma=1.0),
        "charpy": rel.Weibull(shape=4.0, scale=90.0),
        "inspection": rel.Uniform(low=0.0, high=1.0),
        "transition": 8 + 9 * quantile(p[0]),
        "critical": -np.log(p[1]) / 0.8,
        "fast": np.exp(-7 - quantile(p[2])),
        "tough": stats.weibull_min.ppf(p[3], 4.0, scale=90.0),
        "miss": p[4],
        "knockdown": np.exp(weak - sound),
    }
    return rel.Problem(_brittle, inputs), (1 - hidden / given) * obvious + hidden


def _worn_through(x):
    exposed = jnp.sum(x["wear"]) > x["lining"]
    return jnp.where(exposed, x["bare"], x["lined"]) / x["S"] - 1


def worn_through(rng, d):
    """Another, lower resistance applies once the sum of many years' gamma wear passes the lining."""
    obvious, hidden = probabilities(rng)
    given, shape, spread = rng.uniform(0.05, 0.9), rng.uniform(1, 4), np.hypot(0.12, 0.16)
    inputs = {
        "lined": rel.LogNormal(mu=2 - quantile(obvious) * spread, sigma=0.12),
        "bare": rel.LogNormal(mu=2 - quantile(given) * spread, sigma=0.12),
        "S": rel.LogNormal(mu=2.0, sigma=0.16),
        "wear": rel.Gamma(shape=np.full(d - 3, shape), scale=0.05),
        "lining": stats.gamma.isf(hidden / given, shape * (d - 3), scale=0.05),
    }
    return rel.Problem(_worn_through, inputs), (1 - hidden / given) * obvious + hidden


def _common_cause(x):
    backed_up = jnp.max(x["pump"]) > x["inflow"]
    return x["weight"] - x["uplift"] - (1 - backed_up) * x["head"]


def common_cause(rng, d):
    """Water pressure builds up unless one of several equally correlated lognormal pumps keeps up."""
    obvious, hidden = probabilities(rng)
    given, rho, spread = rng.uniform(0.05, 0.9), rng.uniform(0.1, 0.6), np.hypot(60, 80)
    margin = -quantile(obvious) * spread

    def all_below(u):
        return WEIGHTS @ Phi((u - np.sqrt(rho) * GRID) / np.sqrt(1 - rho)) ** (d - 2)

    inputs = {
        "weight": rel.Normal(mean=900 + margin, std=60.0),
        "uplift": rel.Normal(mean=900.0, std=80.0),
        "pump": rel.LogNormal(mu=np.full(d - 2, 3.0), sigma=0.3),
        "inflow": np.exp(3 + 0.3 * solve(all_below, hidden / given, -8, 5)),
        "head": margin + quantile(given) * spread,
    }
    pearson = np.expm1(rho * 0.3**2) / np.expm1(0.3**2)
    problem = rel.Problem(_common_cause, inputs, correlation={("pump", "pump"): pearson})
    return problem, (1 - hidden / given) * obvious + hidden


def _girder(x):
    yielding = x["fy"] - x["moment"] / x["modulus"]  # Pa
    sagging = x["allowed"] - x["flexibility"] * x["load"] / x["E"]  # m
    fatigue = x["detail"] / x["range"] ** 3 - x["cycles"]
    return jnp.min(jnp.stack([yielding, sagging, fatigue]))


def girder(rng, d):
    """The least of three margins, in Pa, m and cycles, on named lognormal scalars."""
    obvious, hidden = probabilities(rng)
    part = rng.uniform(0.1, 0.9)
    p = hidden * part, obvious, hidden * (1 - part)
    inputs = {
        "fy": rel.LogNormal(mu=np.log(3.55e8), sigma=0.07),
        "moment": rel.LogNormal(mu=np.log(4e5), sigma=0.2),
        "modulus": 4e5 / 3.55e8 * np.exp(-quantile(p[0]) * np.hypot(0.07, 0.2)),
        "load": rel.LogNormal(mu=np.log(5e4), sigma=0.25),
        "E": rel.LogNormal(mu=np.log(2.1e11), sigma=0.04),
        "flexibility": 0.04 * 2.1e11 / 5e4 * np.exp(quantile(p[1]) * np.hypot(0.25, 0.04)),
        "allowed": 0.04,
        "detail": rel.LogNormal(mu=np.log(2e12), sigma=0.45),
        "range": rel.LogNormal(mu=np.log(40.0), sigma=0.15),
        "cycles": 2e12 / 40**3 * np.exp(quantile(p[2]) * np.hypot(0.45, 3 * 0.15)),
    }
    return rel.Problem(_girder, inputs), either(*p)


def _creep(x):
    life = x["constant"] * jnp.exp(x["activation"] / x["temperature"])  # hours
    return jnp.minimum(1 - x["pressure"] / x["burst"], life - x["service"])


def creep(rng, d):
    """The least of one minus a utilisation and an Arrhenius life in hours."""
    obvious, hidden = probabilities(rng)
    pressure, sigma, activation = gumbel_on_grid(10.0, 0.6), rng.uniform(0.3, 0.7), rng.uniform(2e4, 4e4)
    burst = solve(lambda s: WEIGHTS @ stats.weibull_min.cdf(pressure, 18.0, scale=s), obvious, 10, 200)
    heat = activation / (820 + 10 * GRID)
    mu = solve(lambda m: WEIGHTS @ Phi((np.log(1e5) - heat - m) / sigma), hidden, -60, 10)
    inputs = {
        "pressure": rel.Gumbel(loc=10.0, scale=0.6),
        "burst": rel.Weibull(shape=18.0, scale=burst),
        "constant": rel.LogNormal(mu=mu, sigma=sigma),
        "temperature": rel.Normal(mean=820.0, std=10.0),
        "activation": activation,
        "service": 1e5,
    }
    return rel.Problem(_creep, inputs), either(obvious, hidden)


def _deck(x):
    gap = x["gap"] - jnp.sum(x["movement"])  # m
    bearing = x["capacity"] - x["influence"] @ x["axle"]  # N
    return jnp.where(gap < bearing, gap, bearing) / x["reference"]


def deck(rng, d):
    """The lesser of margins in m and N, chosen by `where` and then scaled. The loads are correlated."""
    obvious, hidden = probabilities(rng)
    n, rho = d - 9, rng.uniform(0.3, 0.9)
    matrix = rho ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    influence = np.sin(np.linspace(0.1, rng.uniform(3, 6), n))
    spread = np.sqrt(2e4**2 * influence @ matrix @ influence + 5e4**2)
    inputs = {
        "movement": rel.Normal(mean=np.full(8, 0.004), std=0.002),
        "gap": 0.032 - quantile(obvious) * 0.002 * np.sqrt(8),
        "axle": rel.Normal(mean=np.full(n, 1e5), std=2e4),
        "capacity": rel.Normal(mean=1e5 * influence.sum() - quantile(hidden) * spread, std=5e4),
        "influence": influence,
        "reference": 10 ** rng.uniform(-2, 2),
    }
    return rel.Problem(_deck, inputs, correlation={("axle", "axle"): matrix}), either(obvious, hidden)


def _chain(x):
    excess = jnp.append(x["tension"] - x["link"], x["offset"] - x["reach"])  # kN, and m
    return -jnp.arcsinh(jnp.max(excess))


def chain(rng, d):
    """The worst excess, compressed by arcsinh: of one tension over many Weibull links, or of an offset."""
    obvious, hidden = probabilities(rng)
    tension, shape, grade = gumbel_on_grid(2000.0, 150.0), rng.uniform(10, 25), rng.uniform(0.9, 1.1, d - 2)

    def breaks(scale):
        return WEIGHTS @ -np.expm1(-((tension / scale) ** shape) * np.sum(grade**-shape))

    inputs = {
        "tension": rel.Gumbel(loc=2000.0, scale=150.0),
        "link": rel.Weibull(shape=shape, scale=grade * solve(breaks, hidden, 2e3, 1e5)),
        "offset": rel.Gumbel(loc=6.0, scale=0.8),
        "reach": stats.gumbel_r.isf(obvious, 6.0, 0.8),
    }
    return rel.Problem(_chain, inputs), either(obvious, hidden)


def _rotor(x):
    resultant = jnp.hypot(jnp.sum(x["fx"]), jnp.sum(x["fy"]))
    clearance = x["clearance"] - x["growth"]  # mm
    return jnp.clip(x["rating"] - resultant, max=clearance)  # N, capped by the clearance


def rotor(rng, d):
    """A margin in N on a resultant of any direction, which fails on a ring, clipped by a clearance in mm."""
    obvious, hidden = probabilities(rng)
    n, bias, std = (d - 2) // 2, rng.uniform(0, 1.5), 10 ** rng.uniform(1, 4)

    def rubs(mean):  # The mean of Phi over a uniform, by its antiderivative.
        z = (mean - np.array([1.0, 1.2])) / 0.05
        return -np.diff(z * Phi(z) + stats.norm.pdf(z))[0] * 0.05 / 0.2

    radius = solve(lambda r: stats.ncx2.sf(r * r, 2, bias**2), hidden, 0.1, 12)
    inputs = {
        "fx": rel.Normal(mean=np.full(n, bias * std / np.sqrt(n)), std=std),
        "fy": rel.Normal(mean=np.zeros(n), std=std),
        "rating": radius * std * np.sqrt(n),
        "clearance": rel.Uniform(low=1.0, high=1.2),
        "growth": rel.Normal(mean=solve(rubs, obvious, 0.5, 1.2), std=0.05),
    }
    return rel.Problem(_rotor, inputs), either(obvious, hidden)


ENGINEERING = [
    (voting, 14),
    (two_groups, 10),
    (brittle, 7),
    (worn_through, 60),
    (common_cause, 10),
    (girder, 6),
    (creep, 4),
    (deck, 30),
    (chain, 42),
    (rotor, 18),
]
"""Synthetic shapes, and their dimensions, on which `estimate` was developed."""
