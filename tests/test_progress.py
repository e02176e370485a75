"""The long runs beyond the estimators take `progress` as those do: True, or a function of (done, total)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.fuzzy import fuzzy_design
from jaxrel.pipelines.buried import sweep_over_time
from tests.cases import key, smooth
from tests.pipelines.buried.cases import example_pipe

pytestmark = pytest.mark.usefixtures("quick_to_compile")

RUNS = {
    "members": (5, lambda **more: rel.sweep(jnp.sin, np.arange(5.0), batch_size=2, **more)),
    "pipes": (
        2,
        lambda **more: sweep_over_time([example_pipe("buried-2014")] * 2, [50], method="form", **more),
    ),
    "cases": (
        1,
        lambda **more: rel.fuzzy_reliability(
            smooth(rel.Interval(3.0, 3.5)), key=key(), levels=2, estimator="form", search="corners", **more
        ),
    ),
}


@pytest.mark.parametrize("unit", RUNS)
def test_progress_rises_to_the_total(unit, capsys):
    (total, run), seen = RUNS[unit], []
    run(progress=lambda *counts: seen.append(counts))
    assert seen == sorted(set(seen)) and seen[-1] == (total, total)
    assert not capsys.readouterr().err
    run(progress=True)
    assert f"100%  {total} of {total} {unit}" in capsys.readouterr().err


def test_a_fuzzy_design_reports_its_generations():
    def responses(design, x):
        return jnp.array([design * x["a"], 1 - design])

    seen, inputs = [], {"a": rel.Interval(1.0, 2.0)}
    fuzzy_design(
        responses,
        0.0,
        1.0,
        inputs,
        key=key(),
        levels=2,
        method="nsga2",
        n=8,
        progress=lambda *done: seen.append(done),
    )
    assert [done for done, _ in seen[:3]] == [1, 2, 3]


def test_a_traced_sweep_refuses_progress():
    with pytest.raises(ValueError, match="plain call"):
        jax.jit(lambda x: rel.sweep(jnp.sin, x, progress=True))(np.ones(3))
