"""A plain call runs on the host, and gives what the compiled method does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from benchmarks import burst
from tests.cases import SAMPLERS, counting_compilations, key, smooth

pytestmark = pytest.mark.usefixtures("quick_to_compile")

DENSITY = {"x1": rel.Normal(mean=3.0, std=1.0)}
METHODS = SAMPLERS | {
    "form": lambda p, key: rel.form(p),
    "sorm": lambda p, key: rel.sorm(p),
    "design_points": lambda p, key: rel.design_points(p),
}
VARIANTS = {
    "Latin": lambda p, key: rel.monte_carlo(p, key=key, n=20_000, points="latin", sensitivities=True),
    "density": lambda p, key: rel.importance_sampling(p, key=key, n=2000, density=DENSITY),
    "chain": lambda p, key: rel.line_sampling(p, key=key, target_cov=0.02, direction="chain"),
    "scores": lambda p, key: rel.subset_simulation(p, key=key, n=1000, sensitivities=True),
}


def assert_same(plain, compiled):
    """Under jit some arrays are padded, so only as many rows are compared as the plain call has."""
    ours, theirs = (jax.tree.leaves_with_path(result) for result in (plain, compiled))
    for (path, a), (_, b) in zip(ours, theirs, strict=True):
        assert a.dtype == b.dtype, path
        np.testing.assert_allclose(a, b[: len(a)] if a.ndim else b, rtol=1e-6, atol=1e-12, err_msg=str(path))


def barrier(x):
    """A second load joins if three barriers are breached, which only the search for hidden regions finds."""
    return x["R"] - x["S"] - jnp.where(jnp.all(x["barrier"] < 0.03), 9.0, 0.0)


def correlated():
    inputs = {
        "R": rel.LogNormal(mean=22.0, cov=0.07),
        "S": rel.Gumbel(mean=10.0, std=0.8),
        "barrier": rel.Uniform(low=np.zeros(3), high=1.0),
    }
    return rel.Problem(barrier, inputs, {("R", "S"): 0.3})


@pytest.mark.parametrize("name", [*METHODS, *VARIANTS])
def test_a_key_gives_the_same_result_on_the_host_and_under_jit(name, request):
    if name.startswith(("estimate", "line")):
        request.getfixturevalue("quick_to_compile")
    run = (METHODS | VARIANTS)[name]
    problem = correlated() if name == "estimate" else smooth(3.0)
    compiled = jax.jit(run)
    for seed in range(2):
        plain = run(problem, key(seed))
        assert plain.ok and isinstance(plain.pf, jax.Array)
        assert_same(plain, compiled(problem, key(seed)))


@pytest.mark.parametrize("name", METHODS)
def test_a_first_call_compiles_nothing(name):
    problem, seed = burst.problem().with_limit_state(lambda x: burst.margin(x) - 1.0), key()
    with counting_compilations() as compiled:
        result = METHODS[name](problem, seed)
    assert result.ok and not compiled


def test_repeated_calls_are_compiled_once_they_have_earned_it():
    problem = smooth().with_limit_state(lambda x: 3 + 0.1 * x["x2"] ** 2 - x["x1"])
    first, compiling = rel.form(problem), []
    for call in range(1, 300):
        with counting_compilations() as compiled:
            result = rel.form(problem)
        compiling += [call] * bool(compiled)
    assert len(compiling) == 1 and compiling[0] > 10
    assert_same(first, result)


def test_a_long_run_is_compiled_at_once():
    problem, seed = smooth().with_limit_state(lambda x: 3 - x["x1"]), key()
    with counting_compilations() as compiled:
        rel.monte_carlo(problem, key=seed, n=10**7)
    assert compiled


def test_a_callback_runs_outside_the_host_route():
    inner = []
    rel.monte_carlo(smooth(2.0), key=key(), n=1000, progress=lambda *_: inner.append(DENSITY["x1"].cdf(3.0)))
    assert isinstance(inner[0], jax.Array) and inner[0] == 0.5
