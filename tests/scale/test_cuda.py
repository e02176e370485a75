"""What can be proved about a GPU without one."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax import export

import jaxrel as rel
from jaxrel.fuzzy import propagate
from jaxrel.fuzzy._inner import rays
from jaxrel.fuzzy._inner import sampling as fuzzy_sampling
from jaxrel.methods._sampling.proposals import Mixture
from jaxrel.numerics import chunks, special
from jaxrel.numerics.random import Stream
from jaxrel.pipelines.buried import design_points, sampling
from jaxrel.pipelines.buried.design_points import parts_problem
from tests.cases import SAMPLERS, key, smooth
from tests.pipelines.buried.cases import example_pipe

ESTIMATORS = SAMPLERS | {
    "monte_carlo, to a target, with sensitivities": lambda p, k: rel.monte_carlo(
        p, key=k, target_cov=0.1, sensitivities=True
    ),
    "monte_carlo, Latin": lambda p, k: rel.monte_carlo(p, key=k, n=1000, points="latin"),
    "line_sampling, chain": lambda p, k: rel.line_sampling(p, key=k, n=100, direction="chain"),
    "form": lambda p, _: rel.form(p),
    "gradient of form": lambda p, _: jax.grad(lambda p: rel.form(p).beta)(p),
    "sorm": lambda p, _: rel.sorm(p),
    "design_points": lambda p, _: rel.design_points(p),
    "propagate": lambda *_: propagate(lambda x: x["a"] ** 2, {"a": rel.FuzzyNumber(-1, 0, 1)}),
}


def lowered(function):
    text = export.export(jax.jit(lambda: jax.tree.leaves(function())), platforms=["cuda"])().mlir_module()
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "stablehlo.send", "lapack"))
    return text


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_lowers_for_cuda_with_its_loops_on_the_device(name):
    assert "stablehlo.while" in lowered(lambda: ESTIMATORS[name](smooth(), key()))


def test_every_distribution_lowers_for_cuda_with_the_native_logarithm():
    families = [
        rel.LogNormal,
        rel.Gumbel,
        rel.Weibull,
        rel.Frechet,
        rel.Gamma,
        rel.Uniform,
        rel.Triangular,
        rel.Beta,
    ]
    inputs = {family.__name__: family(mean=0.5, cov=0.2) for family in families}

    def count():
        problem = rel.Problem(
            lambda x: sum(x.values()), inputs, normal_correlation={("Gumbel", "Weibull"): 0.3}
        )
        return rel.monte_carlo(problem, key=key(), n=1000)

    text = lowered(count)
    # The CPU's logarithm shows by the name of its first step. Newer JAX does the same arithmetic in lgamma.
    on_cpu = export.export(jax.jit(special.log_positive), platforms=["cpu"])(2.0).mlir_module()
    assert "stablehlo.log " in text and '"_split"' in on_cpu and '"_split"' not in text


def gpu(gigabytes):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})


def test_chunks_follow_the_devices_memory_and_the_size_of_a_sample():
    narrow, wide = (chunks.footprint(lambda i, k=k: (np.ones((k, 1)) * i).sum(axis=0)) for k in (10, 1000))
    assert (narrow.width, wide.width) == (10, 1000)
    assert chunks.chunk_size(wide, gpu(64)) == 8 * chunks.chunk_size(wide, gpu(8))
    assert 8 * wide.cost * chunks.chunk_size(wide, gpu(8)) <= 2 * 2**30
    assert chunks.chunk_size(narrow, gpu(8)) >= 64 * chunks.chunk_size(wide, gpu(8))


def test_the_host_waits_once_for_many_chunks():
    sample = chunks.Footprint(width=1, cost=1000)
    chunk = chunks.chunk_size(sample, gpu(16))
    assert chunks.block_size(sample, chunk, 10**11) >= 8 * chunk


def test_the_kernels_of_buried_pipes_lower_for_cuda():
    pipe = example_pipe("buried-2014")
    problem, curves, size = parts_problem(pipe), len(pipe.modes) + 1, 9
    mixture = Mixture(np.zeros((curves + 1, size)), np.ones(curves + 1))
    age = sampling._Age(np.float64(50), mixture, np.ones(curves, bool), np.int64(10**4), np.int64(10**6))
    assert "stablehlo.while" in lowered(lambda: design_points._search((problem, 100, 1e-3), (50.0, 0)))
    assert "stablehlo.while" in lowered(
        lambda: sampling._kernel(0.02).function((problem, Stream.from_key(key()), age.awaited), age)
    )


def test_the_kernels_of_fuzzy_reliability_lower_for_cuda():
    centre, noise = np.ones(2), np.zeros((2, fuzzy_sampling.ROUND))

    def kernels():
        drawn = fuzzy_sampling._draw(
            smooth(), centre, centre, jax.numpy.ones((1, 2)), jax.numpy.zeros(1), noise, noise[0], 1
        )
        return drawn, rays._cast(smooth(), noise[:, :64]), rays._descend(smooth(), centre)

    assert "stablehlo.while" in lowered(kernels)
