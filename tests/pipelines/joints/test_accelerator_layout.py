"""The layout that a GPU gets, run on the CPU: it gives the same answers, in calls of bounded size."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.gpu import joints as for_a100
from jaxrel.pipelines import JointModel, assess_joints
from jaxrel.pipelines.joints._kernel import batch, compiled_search, launch
from jaxrel.pipelines.joints._kernel.folds import Fold, side_by_side
from tests.pipelines.joints.cases import IGNORE_NOT_OK, curves, default_joints, joint

pytestmark = pytest.mark.filterwarnings(IGNORE_NOT_OK)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(batch, "workers", lambda: [types.SimpleNamespace(platform="gpu")])
    monkeypatch.setattr(launch, "GPU_ROOM", launch.Room(tasks=16, pairs=64))
    monkeypatch.setattr(compiled_search, "GPU_CASES", (1, 256))


@pytest.mark.parametrize("seed", range(3))
def test_pairs_side_by_side_are_folded_like_a_loop(seed):
    rng = np.random.default_rng(seed)
    values, counts = rng.normal(size=(9, 80, 2)), rng.permutation([0, 0, 1, 1, 2, 7, 8, 9, 70 + seed])
    folds = Fold(jnp.minimum, np.full(2, 0.5)), Fold(jnp.add, np.ones(2))

    def of_task(row, count):
        return side_by_side(lambda k: (row[k], k * row[k]), folds, count, pairs=100)

    least, total = jax.jit(jax.vmap(of_task))(values, counts.astype(np.int32))
    for i, count in enumerate(counts):
        np.testing.assert_array_equal(least[i], values[i, :count].min(axis=0, initial=0.5))
        np.testing.assert_allclose(total[i], 1 + np.arange(count) @ values[i, :count])


@pytest.mark.usefixtures("as_on_a_gpu")
def test_joints_meet_their_references_whatever_their_neighbours():
    cases = default_joints()
    depth, length = (
        np.concatenate([getattr(c.features, name) for c in cases]) for name in ("depth_pct", "length_mm")
    )
    together = assess_joints(
        joint(depth, length, np.repeat(np.arange(len(cases)), [len(c.features) for c in cases]))
    )
    assert together.ok.all()
    for j, case in enumerate(cases):
        p, cov = curves(together, j)
        known = case.p > 1e-9
        assert np.all(np.abs(p / case.p - 1)[known] < 4.5 * np.hypot(cov, case.cov)[known])
    np.testing.assert_array_equal(curves(assess_joints(cases[2].features)), curves(together, 2))


@pytest.mark.usefixtures("quick_to_compile")
def test_both_layouts_take_the_same_samples(request):
    process = {"law": "gamma-process"}
    model = JointModel(wall={"within": 0.5}, depth_growth=process, length_growth=process)
    settings = {"features": joint([30, 50, 45], [60, 30, 120], ["1", "2", "2"]), "model": model, "years": 3}
    in_turn = assess_joints(**settings, n=512)
    request.getfixturevalue("as_on_a_gpu")
    at_once = assess_joints(**settings, n=512)
    np.testing.assert_allclose(
        [at_once.p_leak, at_once.p_burst], [in_turn.p_leak, in_turn.p_burst], rtol=2e-3
    )


@pytest.mark.parametrize("kernel", list(for_a100.kernels())[:3], ids=lambda kernel: kernel.name)
def test_the_kernels_lower_for_cuda(kernel):
    function, *arguments = kernel.build()
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()
