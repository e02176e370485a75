"""A problem sees g as it is now, compiles again only if g computes something else, and refuses draws inside g."""

import dataclasses
import functools
import os
import random
import time
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel as rel
from tests.cases import assert_agrees, key

pytestmark = pytest.mark.usefixtures("quick_to_compile")
INPUTS = {"a": rel.Uniform(low=-1.0, high=1.0), "b": rel.Uniform(low=-1.0, high=1.0)}


class Model:
    shared = 0.0

    def __init__(self):
        self.limit, self.results = 0.0, []

    @property
    def doubled(self):
        return 2 * self.limit

    def margin(self, x):
        return self.limit - x["a"] - x["b"]

    __call__ = margin


@dataclasses.dataclass(slots=True)
class Slotted:
    limit: float = 0.0


class Holder(eqx.Module):
    model: Model

    def __call__(self, x):
        return self.model.limit - x["a"]


def ways(folder):
    """By name, a g that returns its limit at the origin, and a function that changes the limit in place."""
    model, slotted, module = Model(), Slotted(), types.ModuleType("settings")
    nested, large, frame = {"pipe": [{"limit": 0.0}]}, np.zeros(10**5), pd.DataFrame({"limit": [0.0]})
    long_list, path = [0.0] * 5000, folder / "limit.txt"
    attribute = functools.partial(setattr, model, "limit")

    def body(_, total):
        return total + model.limit

    helper = jax.jit(lambda a: model.limit - a)
    return {
        "attribute": (lambda x: model.limit - x["a"], attribute),
        "property": (lambda x: model.doubled / 2, attribute),
        "method": (model.margin, attribute),
        "callable": (model, attribute),
        "partial": (functools.partial(lambda x, m: m.limit, m=model), attribute),
        "default": (lambda x, m=model: m.limit, attribute),
        "module's field": (Holder(model), attribute),
        "system": (rel.series(model.margin, lambda x: 9.0), attribute),
        "loop body": (lambda x: jax.lax.fori_loop(0, 1, body, x["a"]), attribute),
        "jitted helper": (lambda x: helper(x["a"]), attribute),
        "class": (lambda x: model.shared, functools.partial(setattr, Model, "shared")),
        "slot": (lambda x: slotted.limit, functools.partial(setattr, slotted, "limit")),
        "module": (lambda x: module.limit, functools.partial(setattr, module, "limit")),
        "entry": (lambda x: nested["pipe"][0]["limit"], lambda v: nested["pipe"][0].update(limit=v)),
        "large array": (lambda x: jnp.sum(large), functools.partial(large.__setitem__, 54321)),
        "long list": (lambda x: long_list[-1], functools.partial(long_list.__setitem__, -1)),
        "frame": (lambda x: frame["limit"].iloc[0], lambda v: frame.loc.__setitem__((0, "limit"), v)),
        "file": (lambda x: float(path.read_text()), lambda v: path.write_text(str(v))),
        "environment": (lambda x: float(os.environ["LIMIT"]), lambda v: os.environ.update(LIMIT=str(v))),
    }


def test_every_way_to_change_g_is_seen(tmp_path, monkeypatch):
    monkeypatch.setenv("LIMIT", "0")
    compiled = []

    @jax.jit
    def value(problem):
        compiled.append(None)
        return problem._limit_state({"a": jnp.zeros(()), "b": jnp.zeros(())})

    for name, (g, change) in ways(tmp_path).items():
        compiled.clear()
        for limit in (1.8, 1.5, 1.5, 1.8):
            change(limit)
            assert value(rel.Problem(g, INPUTS)) == limit, name
        assert len(compiled) == 2, name


def test_the_answer_follows_a_changed_attribute_and_ignores_others():
    model, compilations = Model(), []
    for model.limit, pf in [(1.8, 0.005), (1.5, 0.03125)]:
        assert_agrees(rel.monte_carlo(rel.Problem(model.margin, INPUTS), key=key(), n=10**5), pf)

    def note(event, seconds, **_):
        compilations.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        for _ in range(3):
            model.results.append(rel.monte_carlo(rel.Problem(model.margin, INPUTS), key=key(), n=10**5))
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not [event for event in compilations if "backend_compile" in event]


def test_other_functions_of_the_user_are_watched_too():
    settings = {"scale": 1.0}

    def scaled(x):
        return settings["scale"] * x

    for settings["scale"] in (2.0, 3.0):
        np.testing.assert_array_equal(rel.sweep(scaled, np.ones(2)), settings["scale"])


RNG, OWN = np.random.default_rng(0), random.Random(0)
KEYS = iter([key(seed) for seed in range(20)])
DRAWS = {
    "generator": lambda: RNG.random(),
    "bound method": RNG.random,
    "global NumPy": lambda: np.random.rand(),
    "global Python": lambda: random.random(),
    "Python instance": lambda: OWN.random(),
    "unseeded": lambda: np.random.default_rng().random(),
    "SciPy": lambda: stats.uniform.rvs(),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_draw_inside_g_is_refused_even_if_it_seldom_matters(draw):
    def g(x):
        return 1 - x["a"] - (60 if draw() < 1e-9 else 0)

    for limit_state in (g, rel.series(g, g)):
        with pytest.raises(ValueError, match=r"draws its own random numbers.*Make each draw a random input"):
            rel.monte_carlo(rel.Problem(limit_state, INPUTS), key=key(), n=10)


@pytest.mark.parametrize("draw", [time.perf_counter, lambda: jax.random.uniform(next(KEYS))])
def test_a_g_that_changes_by_itself_is_refused(draw):
    with pytest.raises(ValueError, match="another result each time"):
        rel.form(rel.Problem(lambda x: draw() - x["a"], INPUTS))


def test_a_fixed_jax_key_warns_and_constants_do_not():
    def shape(g):
        return jax.eval_shape(rel.Problem(g, INPUTS)._limit_state, {"a": 0.0})

    with pytest.warns(rel.ReliabilityWarning, match="fixed key"):
        shape(lambda x: x["a"] - 60 * jax.random.bernoulli(key(), 0.1))
    shape(lambda x: x["a"] * np.random.default_rng(1).random())
    shape(lambda x: jax.random.normal(jax.random.fold_in(key(), (1e9 * x["a"]).astype(jnp.uint32))))


def test_a_black_box_may_draw_for_each_sample():
    def g(x):
        return 1.8 - x["a"] - x["b"] - 60 * (RNG.random(x["a"].shape) < 0.1)

    problem = rel.Problem(rel.black_box(g, vectorized=True), INPUTS)
    assert_agrees(rel.monte_carlo(problem, key=key(), n=20_000), 0.1 + 0.9 * 0.005)
