"""Synthetic problems with a hidden failure region, in shapes on which `estimate` was not developed.

They follow the conventions of `hidden_regions`. The first five need several unlikely inputs at once, and the
last five have margins in unlike units. They were fixed before `estimate` first ran on them.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxrel as rel
from tests.cases import Phi
from tests.engineering_regions import GRID, WEIGHTS, gumbel_on_grid, shares, solve
from tests.hidden_regions import either, probabilities, quantile

PIPES = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [0, 4], [1, 4], [2, 4], [3, 4]])
"""A ring of four nodes and a hub. The source is node 0 and the hydrant is node 2."""


def _ring_main(x):
    intact = (x["joint"] > x["strain"]).astype(float)
    links = jnp.eye(5).at[PIPES[:, 0], PIPES[:, 1]].set(intact)
    supplied = jnp.linalg.matrix_power(links + links.T, 4)[0, 2] > 0
    return x["endurance"] - x["fire"] * (1 - x["quenched"] * supplied)


def ring_main(rng, d):
    """A fire burns longer if broken pipes leave no path through a network to the hydrant."""
    obvious, hidden = probabilities(rng)
    given, spread, frailty = rng.uniform(0.05, 0.9), np.hypot(0.15, 0.25), rng.uniform(0.5, 1, d - 2)
    broken = np.array(list(itertools.product([False, True], repeat=d - 2)))
    sides = np.array([[0, a, 1, b, c] for a, b, c in itertools.product([0, 1], repeat=3)])
    cuts = sides[:, PIPES[:, 0]] != sides[:, PIPES[:, 1]]
    dry = broken[(broken[:, None] >= cuts).all(axis=2).any(axis=1)]

    def cut_off(p):
        return np.where(dry, p * frailty, 1 - p * frailty).prod(axis=1).sum()

    each = frailty * solve(cut_off, hidden / given, 1e-6, 1)
    inputs = {
        "endurance": rel.LogNormal(mu=4 - quantile(given) * spread, sigma=0.15),
        "fire": rel.LogNormal(mu=4.0, sigma=0.25),
        "joint": rel.Gamma(shape=np.full(d - 2, 6.0), scale=1e-3),
        "strain": stats.gamma.ppf(each, 6.0, scale=1e-3),
        "quenched": -np.expm1((quantile(obvious) - quantile(given)) * spread),
    }
    return rel.Problem(_ring_main, inputs), (1 - hidden / given) * obvious + hidden


def _levee(x):
    uplift = x["water"] / x["blanket"] > x["buoyant"]
    heave = x["water"] / x["seepage"] > x["critical"]
    erosion = x["water"] > x["creep"] * x["grain"] ** 0.4
    settled = jnp.select([~uplift, ~heave, ~erosion], [0.0, 0.0, 0.0], default=x["slump"])
    return x["crest"] - settled - x["water"]


def levee(rng, d):
    """The crest slumps after uplift, heave and erosion, all driven by the water that may then overtop it."""
    obvious, hidden = probabilities(rng)
    scale, ratio = rng.uniform(0.08, 0.2), rng.uniform(0.7, 1.3, d - 2)
    water, sigma = gumbel_on_grid(4.0, scale), np.array([0.3, 0.25, 0.4 * 0.6])

    def overtops(crest):
        return Phi((water - crest) / 0.15)

    def pipes(beta):
        return Phi(np.log(water[:, None] / 4) / sigma - beta * ratio).prod(axis=1)

    crest, slumped = solve(lambda c: WEIGHTS @ overtops(c), obvious, 4, 15), rng.uniform(3.8, 4.4)
    beta = solve(lambda b: WEIGHTS @ (pipes(b) * overtops(slumped)), hidden, -4, 10)
    head = 4 * np.exp(beta * ratio * sigma)
    inputs = {
        "water": rel.Gumbel(loc=4.0, scale=scale),
        "crest": rel.Normal(mean=crest, std=0.15),
        "blanket": rel.LogNormal(mu=np.log(head[0] / 0.8), sigma=0.3),
        "seepage": rel.LogNormal(mu=np.log(head[1] / 0.3), sigma=0.25),
        "grain": rel.LogNormal(mu=np.log(2e-4), sigma=0.6),
        "buoyant": 0.8,
        "critical": 0.3,
        "creep": head[2] / 2e-4**0.4,
        "slump": crest - slumped,
    }
    return rel.Problem(_levee, inputs), WEIGHTS @ ((1 - pipes(beta)) * overtops(crest)) + hidden


def _bunching(x):
    together = jnp.ptp(x["arrival"]) < x["crossing"]
    heavy = jnp.floor(jnp.min(x["weight"]) / x["permit"]).clip(0, 1)
    return x["resistance"] / (x["traffic"] * x["platoon"] ** (together * heavy)) - 1


def bunching(rng, d):
    """A bridge takes a platoon load if all of several lorries are overweight and arrive close together."""
    obvious, hidden = probabilities(rng)
    n, given, traffic = (d - 2) // 2, rng.uniform(0.05, 0.9), gumbel_on_grid(3.0, 0.25)
    close = (hidden / given) ** rng.uniform(0.15, 0.45)

    def fails(mu):
        return WEIGHTS @ Phi((np.log(traffic) - mu) / 0.1)

    sound = solve(fails, obvious, 0, 5)
    inputs = {
        "resistance": rel.LogNormal(mu=sound, sigma=0.1),
        "traffic": rel.Gumbel(loc=3.0, scale=0.25),
        "arrival": rel.Uniform(low=np.zeros(n), high=60.0),
        "weight": rel.Weibull(shape=np.full(n, 3.5), scale=320.0),
        "crossing": 60 * stats.beta.ppf(close, n - 1, 2),
        "permit": stats.weibull_min.isf((hidden / given / close) ** (1 / n), 3.5, scale=320.0),
        "platoon": np.exp(sound - solve(fails, given, 0, 5)),
    }
    return rel.Problem(_bunching, inputs), (1 - hidden / given) * obvious + hidden


def _dust_cloud(x):
    ratios = x["dust"] / x["explosible"], x["spark"] / x["ignition"], x["damp"] / x["moisture"]
    least = functools.reduce(jnp.minimum, ratios)
    return x["shell"] - x["stored"] - x["blast"] * jax.nn.sigmoid(x["steepness"] * (least - 1))


def dust_cloud(rng, d):
    """A steep logistic switch lets in a blast once a cloud is dense and dry, and a spark is strong enough."""
    obvious, hidden = probabilities(rng)
    spread, steepness = np.hypot(12, 5), rng.uniform(30, 80)
    margin, exponents = -quantile(obvious) * spread, rng.dirichlet(np.full(3, 8.0))
    blast = margin + rng.uniform(0.5, 6) * spread
    switch = np.linspace(-25, 25, 1001)  # The logit of the share of the blast that uses up the margin.
    share, least = special.expit(switch), 1 + switch / steepness
    density = stats.norm.pdf(blast * share, margin, spread) * blast * share * (1 - share)

    def limits(log_p):
        p = np.exp(log_p * exponents)
        return (
            stats.invweibull.isf(p[0], 4.0, scale=15.0),
            np.exp(1 - quantile(p[1]) * np.hypot(0.8, 0.3)),
            stats.beta.ppf(p[2], 6.0, 40.0),
        )

    def bursts(log_p):
        explosible, ignition, damp = limits(log_p)
        dense = stats.invweibull.sf(least * explosible, 4.0, scale=15.0)
        lit = Phi((1 - np.log(least * ignition)) / np.hypot(0.8, 0.3))
        return integrate.trapezoid(density * dense * lit * stats.beta.cdf(damp / least, 6.0, 40.0), switch)

    explosible, ignition, damp = limits(solve(bursts, hidden, -40, -0.01))
    inputs = {
        "shell": rel.Normal(mean=40 + margin, std=12.0),
        "stored": rel.Normal(mean=40.0, std=5.0),
        "dust": rel.Frechet(shape=4.0, scale=15.0),
        "spark": rel.LogNormal(mu=1.0, sigma=0.8),
        "ignition": rel.LogNormal(mu=np.log(ignition), sigma=0.3),
        "moisture": rel.Beta(a=6.0, b=40.0),
        "explosible": explosible,
        "damp": damp,
        "blast": blast,
        "steepness": steepness,
    }
    return rel.Problem(_dust_cloud, inputs), obvious + hidden


def _trips(x):
    voted = jnp.median(x["reading"].reshape(-1, 5), axis=1)
    speed = jnp.where(jnp.any(voted >= x["setting"]), x["tripped"], x["runaway"])
    return x["strength"] - x["stress"] * speed**2


def trips(rng, d):
    """A disc runs away unless one of several trips acts, each on the median of five correlated sensors."""
    obvious, hidden = probabilities(rng)
    n, given, spread = (d - 2) // 5, rng.uniform(0.05, 0.9), np.hypot(0.06, 0.09)
    rho = rng.uniform(0.2, 0.8, n)

    def reads_below(u, r):
        return WEIGHTS @ special.bdtrc(2, 5, Phi((u - np.sqrt(r) * GRID) / np.sqrt(1 - r)))

    p = shares(rng, hidden / given, n)
    setting = [solve(functools.partial(reads_below, r=r), q, -8, 5) for r, q in zip(rho, p, strict=True)]
    inputs = {
        "strength": rel.LogNormal(mu=6 - quantile(obvious) * spread, sigma=0.06),
        "stress": rel.LogNormal(mu=6.0, sigma=0.09),
        "reading": rel.Normal(mean=np.full(5 * n, 3300.0), std=40.0),
        "setting": 3300 + 40 * np.array(setting),
        "tripped": 1.0,
        "runaway": np.exp((quantile(given) - quantile(obvious)) * spread / 2),
    }
    matrix = np.kron(np.diag(rho), np.ones((5, 5)))
    np.fill_diagonal(matrix, 1.0)
    problem = rel.Problem(_trips, inputs, correlation={("reading", "reading"): matrix})
    return problem, (1 - hidden / given) * obvious + hidden


def _footing(x):
    minor, major = jnp.linalg.eigvalsh(jnp.array([[x["sx"], x["txy"]], [x["txy"], x["sz"]]]))
    strength = x["cohesion"] * jnp.cos(x["friction"]) + (major + minor) / 2 * jnp.sin(x["friction"])
    settlement = x["compression"] * x["layer"]
    return jnp.minimum(strength - (major - minor) / 2, x["allowed"] - settlement)  # Pa, and m


def footing(rng, d):
    """A Mohr-Coulomb margin in Pa on the eigenvalues of correlated stresses, and a settlement in m."""
    obvious, hidden = probabilities(rng)
    rho, friction, offset = rng.uniform(0, 0.7), np.radians(rng.uniform(15, 30)), rng.uniform(0.3, 3)
    shear = 1e4 * np.sqrt((1 - rho) / 2)  # With this scatter in txy, Mohr's radius has Rice's distribution.
    spread = np.hypot(4e3 * np.cos(friction), 1e4 * np.sqrt((1 + rho) / 2) * np.sin(friction))

    def yields(strength):
        return WEIGHTS @ stats.ncx2.sf((np.maximum(strength + spread * GRID, 0) / shear) ** 2, 2, offset**2)

    centre = (solve(yields, hidden, 0, 1e5) - 2e4 * np.cos(friction)) / np.sin(friction)
    inputs = {
        "sx": rel.Normal(mean=centre - 0.8 * offset * shear, std=1e4),
        "sz": rel.Normal(mean=centre + 0.8 * offset * shear, std=1e4),
        "txy": rel.Normal(mean=0.6 * offset * shear, std=shear),
        "cohesion": rel.Normal(mean=2e4, std=4e3),
        "compression": rel.LogNormal(mu=np.log(4e-3), sigma=0.2),
        "layer": rel.LogNormal(mu=np.log(3.0), sigma=0.1),
        "friction": friction,
        "allowed": 0.012 * np.exp(-quantile(obvious) * np.hypot(0.2, 0.1)),
    }
    return rel.Problem(_footing, inputs, correlation={("sx", "sz"): rho}), either(obvious, hidden)


def _tendon(x):
    surviving = jnp.arange(x["wire"].size, 0, -1)
    capacity = jnp.max(surviving * jnp.sort(x["wire"]))  # N
    crack = x["spacing"] * x["strain"]  # mm
    return -jnp.maximum(x["force"] - capacity, crack - x["width"])


def tendon(rng, d):
    """A Daniels bundle of brittle wires that share a force in N, and a crack width in mm."""
    obvious, hidden = probabilities(rng)
    n, shape = d - 2, rng.uniform(4, 12)
    counts = np.arange(n + 1)
    ways, more = special.comb(counts[:, None], counts), np.maximum(counts[:, None] - counts, 0)

    def snaps(force):  # For every k, at least k wires are weaker than their share after k - 1 breaks.
        steps = np.diff(stats.weibull_min.cdf(force / counts[:0:-1], shape, scale=6e4), prepend=0)
        chance = (counts == 0).astype(float)
        for k, step in enumerate(steps, 1):
            chance = (ways * step**more) @ chance * (counts >= k)
        return chance[n]

    inputs = {
        "wire": rel.Weibull(shape=np.full(n, shape), scale=6e4),
        "force": solve(snaps, hidden, 1e4, 6e4 * n),
        "spacing": rel.LogNormal(mu=np.log(180.0), sigma=0.18),
        "strain": rel.LogNormal(mu=np.log(5e-4), sigma=0.15),
        "width": 0.09 * np.exp(-quantile(obvious) * np.hypot(0.18, 0.15)),
    }
    return rel.Problem(_tendon, inputs), either(obvious, hidden)


def _water_main(x):
    margins = {
        "pressure": x["supply"] - jnp.sum(x["loss"]) * x["flow"] ** 2,  # Pa
        "chlorine": x["dose"] * jnp.exp(-x["decay"] * x["volume"] / x["flow"]) - x["residual"],  # mg/l
    }
    return jax.tree_util.tree_reduce(jnp.minimum, margins)


def water_main(rng, d):
    """A high flow uses up the pressure, in Pa, over many reaches. A low flow uses up the chlorine, in mg/l."""
    obvious, hidden = probabilities(rng)
    n, shape, sigma = d - 2, rng.uniform(1, 5), rng.uniform(0.04, 0.15)
    flow, spread = 0.1 * np.exp(sigma * GRID), np.hypot(sigma, 0.15)
    volume = np.log(1 / 0.2) * 0.1 / 1e-5 * np.exp(quantile(obvious) * spread)
    stale = Phi(np.log(1e-5 * volume / flow / np.log(1 / 0.2)) / 0.15)

    def starved(supply):
        return special.gammaincc(n * shape, supply / flow**2 / 2e5)

    supply = solve(lambda s: WEIGHTS @ starved(s), hidden, 1e4, 1e7)
    inputs = {
        "flow": rel.LogNormal(mu=np.log(0.1), sigma=sigma),
        "loss": rel.Gamma(shape=np.full(n, shape), scale=2e5),
        "decay": rel.LogNormal(mu=np.log(1e-5), sigma=0.15),
        "supply": supply,
        "volume": volume,
        "dose": 1.0,
        "residual": 0.2,
    }
    return rel.Problem(_water_main, inputs), obvious + hidden - WEIGHTS @ (stale * starved(supply))


def _journal(x):
    overload = jax.nn.relu(x["shock"] - x["rating"])  # N
    return x["film"] - x["roughness"] - overload  # m


def journal(rng, d):
    """A margin of oil film in m, less any overload in N as a penalty.

    The overload that uses up the film is under 1e-8 of the rating, and is taken as zero.
    """
    obvious, hidden = probabilities(rng)
    shape, scatter = rng.uniform(7, 14), rng.uniform(0.02, 0.06)
    shock = 2e4 * (-stats.norm.logcdf(GRID)) ** (-1 / shape)
    roughness = 2e-6 * np.exp(0.2 * GRID)
    film = solve(lambda s: WEIGHTS @ stats.weibull_min.cdf(roughness, 12.0, scale=s * 1e-6), obvious, 1, 100)
    rating = solve(lambda m: WEIGHTS @ Phi((shock / m - 1) / scatter), hidden, 2e4, 2e6)
    inputs = {
        "film": rel.Weibull(shape=12.0, scale=film * 1e-6),
        "roughness": rel.LogNormal(mu=np.log(2e-6), sigma=0.2),
        "shock": rel.Frechet(shape=shape, scale=2e4),
        "rating": rel.Normal(mean=rating, std=scatter * rating),
    }
    return rel.Problem(_journal, inputs), either(obvious, hidden)


def _tower(x):
    sway = jnp.linalg.solve(x["stiffness"], x["gust"])
    serviceable = x["drift"] - (sway[-1] - sway[-2]) / x["storey"]  # rad
    stable = x["restoring"] - x["storey"] * jnp.sum(jnp.cumsum(x["gust"][::-1]))  # N m
    return jax.lax.select(stable > 0, serviceable, stable)


def tower(rng, d):
    """The drift margin of the top storey, unless the same correlated gusts overturn the tower."""
    obvious, hidden = probabilities(rng)
    n, storey = d - 1, 3.5
    floors, springs = np.arange(1, n + 1), np.linspace(4e8, 4e7, n)
    matrix = np.exp(-np.abs(np.subtract.outer(floors, floors)) / rng.uniform(0.5, 4))
    mean = 1e5 * (floors / n) ** rng.uniform(0.15, 0.4)
    std, arm, drifts = 0.25 * mean, storey * floors, np.eye(n) - np.eye(n, k=-1)
    moment = np.sqrt((arm * std) @ matrix @ (arm * std))
    scatter = rng.uniform(0.3, 1) * moment
    spread = np.hypot(moment, scatter)
    shared = (arm * std) @ matrix[-1] / spread
    each = Phi((np.sqrt(shared) * GRID + quantile([[obvious], [hidden]])) / np.sqrt(1 - shared))
    inputs = {
        "gust": rel.Normal(mean=mean, std=std),
        "restoring": rel.Normal(mean=arm @ mean - quantile(hidden) * spread, std=scatter),
        "stiffness": drifts.T @ np.diag(springs) @ drifts,
        "storey": storey,
        "drift": (mean[-1] - quantile(obvious) * std[-1]) / (springs[-1] * storey),
    }
    problem = rel.Problem(_tower, inputs, correlation={("gust", "gust"): matrix})
    return problem, obvious + hidden - WEIGHTS @ each.prod(axis=0)


HELD_OUT = [
    (ring_main, 10),
    (levee, 5),
    (bunching, 12),
    (dust_cloud, 6),
    (trips, 22),
    (footing, 6),
    (tendon, 14),
    (water_main, 30),
    (journal, 4),
    (tower, 17),
]
"""Shapes and dimensions on which `estimate` is measured. Do not develop it on them."""
