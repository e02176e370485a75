"""Limit states with known answers.

Compilation dominates the tests' time, so all the cases in two standard normals are branches of one g,
chosen by a fixed input. An estimator then compiles once for all of them.
"""

import contextlib
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxrel as rel
from tests.reference import load

REFERENCE = {case["id"]: case for case in load("problems")}
_FUNCTIONS = {
    name: getattr(jnp, name)
    for name in ("sqrt", "minimum", "maximum", "abs", "sum", "where", "sin", "cos", "exp", "floor")
}
Phi = stats.norm.cdf


def formula(text):
    """As a plain function. One that called `eval` each time would have to be traced again at every call."""
    names = [name for name in compile(text, "g", "eval").co_names if name not in _FUNCTIONS]
    function = eval(f"lambda {', '.join(names)}: {text}", dict(_FUNCTIONS))
    return lambda x: function(*(x[name] for name in names))


def marginal(spec):
    family = {"normal": rel.Normal, "lognormal": rel.LogNormal, "uniform": rel.Uniform, "gumbel": rel.Gumbel}[
        spec["dist"]
    ]
    shape = spec.get("count", ())
    return family(
        **{key: np.full(shape, float(spec[key])) for key in ("mean", "std", "low", "high") if key in spec}
    )


def reference_problem(name):
    case = REFERENCE[name]
    return rel.Problem(formula(case["g"]), {spec["name"]: marginal(spec) for spec in case["variables"]})


def parabola(beta, kappa):
    """pf of beta + kappa x2^2 / 2 - x1, by quadrature."""
    return integrate.quad(lambda t: stats.norm.pdf(t) * Phi(-beta - kappa * t * t / 2), -12, 12, epsabs=0)[0]


class Case(NamedTuple):
    g: object
    pf: float
    pf_cov: float = 0.0


def _standardised(case):
    specs, original = case["variables"], formula(case["g"])

    def g(x):
        return original(
            {s["name"]: s["mean"] + s["std"] * x[k] for s, k in zip(specs, ("x1", "x2"), strict=True)}
        )

    return Case(g, case["pf"], case["pf_cov"])


PLANE = {
    name: Case(formula(text), pf)
    for name, (text, pf) in {
        "linear": ("3 - x1", Phi(-3)),
        "smooth": ("3.6 + 0.1 * x2**2 - x1", parabola(3.6, 0.2)),
        "concave": ("4 - 0.08 * x2**2 - x1", parabola(4, -0.16)),
        "saddle": ("3 - 0.5 * x2**2 - x1", parabola(3, -1)),
        "origin fails": ("-1 - x1", Phi(1)),
        "origin on surface": ("x1", 0.5),
        "everything fails": ("x1 - 5000", 1.0),
        "nothing fails": ("1 + x1**2", 0.0),
        "touches zero": ("(x1 - 3)**2", 0.0),
        "six sigma": ("6 - x1", Phi(-6)),
        "far tail": ("8.592676 - x1", Phi(-8.592676)),
        "nan": ("sqrt(x1 + 2) - 0.5", np.nan),
        "all nan": ("sqrt(-1 - x1**2)", np.nan),
        "exponential": ("20 - exp(x1)", Phi(-np.log(20))),
        "plateau": ("minimum(1, 3 - x1)", Phi(-3)),
        "steps": ("floor(2 * (3.5 - x1))", Phi(-3)),
        "indicator": ("where(x1 + x2 > 7, -1.0, 1.0)", Phi(-7 / np.sqrt(2))),
        "huge units": ("1e200 * (3 - x1)", Phi(-3)),
        "tiny units": ("1e-200 * (3 - x1)", Phi(-3)),
        "thin band": ("maximum(3.5 - x1, x1 - 3.52)", Phi(-3.5) - Phi(-3.52)),
        "two sides": ("minimum(3 - x1, 3.2 + x1)", Phi(-3) + Phi(-3.2)),
        "hidden nearer": ("minimum(0.1 * (5 - x1), 3 - x2)", 1 - Phi(5) * Phi(3)),
    }.items()
} | {
    name: _standardised(case)
    for name, case in REFERENCE.items()
    if [spec["dist"] for spec in case["variables"]] == ["normal"] * 2
}
_BRANCHES = [case.g for case in PLANE.values()]


def _switched(x):
    return jax.lax.switch(x["case"].astype(int), _BRANCHES, x)


def plane(name):
    normal = rel.Normal(mean=0.0, std=1.0)
    return rel.Problem(_switched, {"x1": normal, "x2": normal, "case": list(PLANE).index(name)})


def parabolic(x):
    """A g of its own, for tests under vmap, where every branch of a switch would run."""
    return x["beta"] + 0.1 * x["x2"] ** 2 - x["x1"]


def smooth(beta=3.6):
    normal = rel.Normal(mean=0.0, std=1.0)
    return rel.Problem(parabolic, {"x1": normal, "x2": normal, "beta": beta})


def key(seed=0):
    return jax.random.key(seed)


def quietly(call, *args, **kwargs):
    """The result of a call that may or may not be ok. It must warn exactly if it is not."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rel.ReliabilityWarning)
        result = call(*args, **kwargs)
    assert len(caught) == (0 if np.all(result.ok) else 1)
    return result


def assert_agrees(result, pf, pf_cov=0.0, errors=4.0):
    """ok, and within so many standard errors: the estimate's own and the reference's."""
    assert result.ok, result
    assert abs(np.log(result.pf / pf)) <= errors * np.hypot(result.cov, pf_cov) + 1e-6, (result, pf)


SAMPLERS = {
    "monte_carlo": lambda p, key: rel.monte_carlo(p, key=key, n=500_000),
    "monte_carlo, Sobol": lambda p, key: rel.monte_carlo(p, key=key, n=2**20, points="sobol"),
    "importance_sampling": lambda p, key: rel.importance_sampling(p, key=key, n=2000),
    "line_sampling": lambda p, key: rel.line_sampling(p, key=key, n=200),
    "line_sampling, importance": lambda p, key: rel.line_sampling(p, key=key, n=200, importance=True),
    "directional_sampling": lambda p, key: rel.directional_sampling(p, key=key, n=500),
    "cross_entropy": lambda p, key: rel.cross_entropy(p, key=key, n=2000),
    "subset_simulation": lambda p, key: rel.subset_simulation(p, key=key, n=2000),
    "subset_simulation, Metropolis": lambda p, key: rel.subset_simulation(
        p, key=key, n=8000, kernel="metropolis"
    ),
    "estimate": lambda p, key: rel.estimate(p, key=key),
}


def over_keys(run, problem, count):
    """The results for the keys 0 to count - 1, as one batch. Arrays of varying length are left out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rel.ReliabilityWarning)
        results = [run(problem, key(seed)) for seed in range(count)]
    return jax.tree.map(lambda *leaves: np.array(leaves) if np.ndim(leaves[0]) == 0 else None, *results)


@contextlib.contextmanager
def counting_compilations():
    compiled = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
