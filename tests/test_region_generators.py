"""The closed forms of the synthetic problems with hidden regions, against Monte Carlo at milder probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from tests import engineering_regions, held_out_regions, hidden_regions, plant_regions

RARE = plant_regions.PLANT + held_out_regions.HELD_OUT
SHAPES = hidden_regions.DEVELOPMENT + engineering_regions.ENGINEERING + RARE
NAMES = [f"{shape.__name__}-{d}" for shape, d in SHAPES]
SCIPY = {
    rel.Normal: lambda mean, std: stats.norm(mean, std),
    rel.LogNormal: lambda mu, sigma, loc=0: stats.lognorm(sigma, loc, np.exp(mu)),
    rel.Gumbel: lambda loc, scale: stats.gumbel_r(loc, scale),
    rel.GumbelMin: lambda loc, scale: stats.gumbel_l(loc, scale),
    rel.Frechet: lambda shape, scale, loc=0: stats.invweibull(shape, loc, scale),
    rel.Beta: lambda a, b, low=0, high=1: stats.beta(a, b, low, high - low),
    rel.Weibull: lambda shape, scale, loc=0: stats.weibull_min(shape, loc, scale),
    rel.Gamma: lambda shape, scale, loc=0: stats.gamma(shape, loc, scale),
    rel.Exponential: lambda rate, loc=0: stats.expon(loc, 1 / rate),
    rel.Uniform: lambda low, high: stats.uniform(low, high - low),
}
CORRELATED = (
    engineering_regions.common_cause,
    engineering_regions.deck,
    plant_regions.rating_table,
    plant_regions.relief,
    plant_regions.data_sheet,
    held_out_regions.trips,
    held_out_regions.footing,
    held_out_regions.tower,
)


def failing_share(problem, n, rng):
    """Plain Monte Carlo on independent inputs drawn by SciPy, which spares compiling a sampler."""
    random, fixed = {}, {}
    for name, value in problem.inputs.items():
        if isinstance(value, rel.Distribution):
            marginal = SCIPY[type(value)](**{k: np.asarray(v) for k, v in value.parameters.items()})
            random[name] = marginal.rvs((n, *np.shape(marginal.mean())), random_state=rng)
        else:
            fixed[name] = value
    share = jax.jit(lambda x: jnp.mean(jax.vmap(lambda one: problem.g(one | fixed))(x) <= 0))
    return float(share(random))


@pytest.mark.parametrize(("shape", "d"), SHAPES, ids=NAMES)
def test_closed_form_agrees_with_monte_carlo(shape, d, monkeypatch):
    for module in hidden_regions, engineering_regions, plant_regions, held_out_regions:
        monkeypatch.setattr(module, "probabilities", lambda rng: (0.02, 0.03))
    [(_, problem, pf)] = hidden_regions.generate([(shape, d)], [0])
    n = 100_000
    if shape in CORRELATED:
        found = rel.monte_carlo(problem, key=jax.random.key(0), n=n).pf
    else:
        found = failing_share(problem, n, np.random.default_rng(0))
    assert abs(found - pf) < 4 * np.sqrt(pf * (1 - pf) / n)


@pytest.mark.parametrize(("shape", "d"), RARE, ids=NAMES[-len(RARE) :])
def test_shape_reaches_the_rare_probabilities_it_draws(shape, d, monkeypatch):
    monkeypatch.setattr(rel, "Problem", lambda *args, **options: None)
    for seed in range(1000, 1052):
        obvious, hidden = hidden_regions.probabilities(np.random.default_rng([seed, d]))
        [(_, _, pf)] = hidden_regions.generate([(shape, d)], [seed])
        assert 0.6 * (obvious + hidden) < pf < 1.05 * (obvious + hidden)
