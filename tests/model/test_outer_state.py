"""A problem sees g as it is now, compiles again only if g computes something else, and refuses draws inside g."""

import collections
import dataclasses
import enum
import functools
import os
import random
import threading
import time
import types
import uuid

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.lax import fori_loop as repeat
from scipy import stats

import jaxrel as rel
from tests.cases import assert_agrees, counting_compilations, key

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


def indirect_ways(folder):
    """The same, where g reaches its limit through code that it does not name, or that JAX has traced before."""
    model, module, path = Model(), types.ModuleType("settings"), folder / "other.txt"
    masked, modules = np.ma.array([1.8, 1.5], mask=False), {"settings": module}
    attribute, crowd = functools.partial(setattr, model, "limit"), [[float(i)] * 3 for i in range(3000)]

    class Made:
        def __init__(self):
            self.limit = model.limit

    @dataclasses.dataclass
    class Filled:
        limit: float = dataclasses.field(default_factory=lambda: model.limit)

    class Reading:
        def __get__(self, instance, owner):
            return model.limit

        def __set__(self, instance, value):
            raise AttributeError

    class Capacity:
        limit = Reading()

    class Resistance:
        def __sub__(self, load):
            return model.limit - load

    class Grade(enum.Enum):
        X52 = 1

        def limit(self):
            return model.limit

    def less(a):
        return model.limit - a

    def body(_, a):
        return model.limit - a

    capacity, resistance, grade, saved = Capacity(), Resistance(), Grade.X52, jax.checkpoint(less)
    defaults, from_file = (
        collections.defaultdict(lambda: model.limit),
        jax.jit(lambda: float(path.read_text())),
    )
    return {
        "constructor": (lambda x: Made().limit, attribute),
        "default factory": (lambda x: Filled().limit, attribute),
        "defaultdict": (lambda x: defaults.default_factory(), attribute),
        "descriptor": (lambda x: capacity.limit, attribute),
        "operator": (lambda x: resistance - x["a"], attribute),
        "enum": (lambda x: grade.limit(), attribute),
        "checkpoint": (lambda x: saved(x["a"]), attribute),
        "piecewise": (lambda x: jnp.piecewise(x["a"], [x["a"] < 1], [less, 0.0]), attribute),
        "renamed loop": (lambda x: repeat(0, 1, body, x["a"]), attribute),
        "filter_jit": (eqx.filter_jit(lambda x: less(x["a"])), attribute),
        "helper in a crowd": (lambda x: saved(x["a"]) + crowd[0][0], attribute),
        "file in a helper": (lambda x: from_file(), lambda v: path.write_text(str(v))),
        "module in a dict": (
            lambda x: modules["settings"].limit,
            functools.partial(setattr, module, "limit"),
        ),
        "mask": (lambda x: float(masked.sum()), lambda v: setattr(masked, "mask", masked.data != v)),
    }


@pytest.mark.parametrize("ways", [ways, indirect_ways])
def test_every_way_to_change_g_is_seen(ways, tmp_path, monkeypatch):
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
    model = Model()
    for model.limit, pf in [(1.8, 0.005), (1.5, 0.03125)]:
        assert_agrees(rel.monte_carlo(rel.Problem(model.margin, INPUTS), key=key(), n=10**5), pf)

    with counting_compilations() as compiled:
        for _ in range(3):
            model.results.append(rel.monte_carlo(rel.Problem(model.margin, INPUTS), key=key(), n=10**5))
    assert not compiled


def test_a_change_inside_a_root_solver_is_seen():
    settings = {}

    def g(x):
        solve = lambda f, guess: guess + settings["limit"]
        return (
            jax.lax.custom_root(lambda y: y - settings["limit"], 0.0, solve, lambda f, y: y) - x["a"] - x["b"]
        )

    for settings["limit"], pf in [(1.8, 0.005), (1.5, 0.03125)]:
        assert_agrees(rel.monte_carlo(rel.Problem(g, INPUTS), key=key(), n=10**5), pf)


def test_other_functions_of_the_user_are_watched_too():
    settings = {"scale": 1.0}

    def scaled(x):
        return settings["scale"] * x

    for settings["scale"] in (2.0, 3.0):
        np.testing.assert_array_equal(rel.sweep(scaled, np.ones(2)), settings["scale"])


RNG, OWN = np.random.default_rng(0), random.Random(0)
KEYS = iter([key(seed) for seed in range(20)])
ZEROS = [0.0] * 5000


class Event:
    def __init__(self):
        self.draw = RNG.random()


DRAWS = {
    "generator": lambda: RNG.random(),
    "bound method": RNG.random,
    "global NumPy": lambda: np.random.rand(),
    "global Python": lambda: random.random(),
    "Python instance": lambda: OWN.random(),
    "unseeded": lambda: np.random.default_rng().random(),
    "SciPy": lambda: stats.uniform.rvs(),
    "unseeded RandomState": lambda: np.random.RandomState().rand(),
    "in a constructor": lambda: Event().draw,
    "beside much data": lambda: RNG.random() + ZEROS[0],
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


CONSTANTS = {
    "RandomState": lambda: np.random.RandomState(0).rand(),
    "SciPy": lambda: stats.norm.rvs(random_state=0),
    "Sobol": lambda: stats.qmc.Sobol(1, scramble=False).random(2).sum(),
    "a name": lambda: float(len(str(uuid.uuid4()))),
}


@pytest.mark.parametrize("constant", CONSTANTS.values(), ids=CONSTANTS)
def test_entropy_that_is_not_drawn_from_is_let_pass(constant):
    limit_state = rel.Problem(lambda x: constant() - x["a"], INPUTS)._limit_state
    assert jax.jit(limit_state.__call__)({"a": 0.0}) == constant()


def test_the_draws_of_another_thread_are_not_those_of_g():
    stop = threading.Event()

    def draw():
        while not stop.is_set():
            np.random.rand()

    def g(x):
        time.sleep(0.01)  # lets the other thread run
        return 1 - x["a"]

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        assert jax.jit(rel.Problem(g, INPUTS)._limit_state.__call__)({"a": 0.0}) == 1
    finally:
        stop.set()
        thread.join()


def test_a_black_box_may_draw_for_each_sample():
    def g(x):
        return 1.8 - x["a"] - x["b"] - 60 * (RNG.random(x["a"].shape) < 0.1)

    problem = rel.Problem(rel.black_box(g, vectorized=True), INPUTS)
    assert_agrees(rel.monte_carlo(problem, key=key(), n=20_000), 0.1 + 0.9 * 0.005)
