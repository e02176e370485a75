"""Each estimator on the burst benchmark, beside whichever peers are installed."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrel as rel
from benchmarks import burst, peers
from benchmarks.timing import timed

_UNTIL_COMPILED = 120  # plain calls, more than any estimator makes on the host before it is compiled


class Row(NamedTuple):
    task: str
    tool: str
    per: str
    """What `seconds` is the time of."""
    seconds: float
    cold: float
    """Of the whole first call."""
    value: float
    """pf, or beta for FORM."""
    error: float
    """Its standard error, or the solver's tolerance."""


def _counted(task: str, tool: str, call: Callable[[], Any], n: int) -> Row:
    pf, cold, _, warm = timed(call)
    return Row(task, tool, "sample", warm / n, cold, float(pf), float(np.sqrt(pf / n)))


def monte_carlo() -> Iterator[Row]:
    key, n = jax.random.key(0), 2**25 if jax.default_backend() == "cpu" else 2**31
    yield _counted("Monte Carlo", "jaxrel", lambda: rel.monte_carlo(burst.problem(), key=key, n=n).pf, n)
    yield _counted("Monte Carlo", "NumPy", peers.numpy_monte_carlo(2**22), 2**22)
    if peers.installed("numba"):
        yield _counted("Monte Carlo", "Numba, prange", peers.numba_monte_carlo(2**22), 2**22)
        yield _counted("Monte Carlo", "Numba, a Generator a thread", peers.numba_generators(2**23), 2**23)
    if peers.installed("openturns"):
        blocks = (2000, 10_000, 100_000)
        rows = [
            _counted("Monte Carlo", "OpenTURNS", peers.openturns_monte_carlo(10**6, b), 10**6) for b in blocks
        ]
        yield min(rows, key=lambda row: row.seconds)
    correlated = burst.problem(correlation=0.7 * np.eye(8) + 0.3)
    task = "Monte Carlo, all inputs correlated"
    yield _counted(task, "jaxrel", lambda: rel.monte_carlo(correlated, key=key, n=n // 2).pf, n // 2)


def _beta(year: Any) -> Any:
    return rel.form(burst.problem(year)).beta


def form() -> Iterator[Row]:
    problem, years = burst.problem(), np.linspace(4.0, 6.0, 10_001)[:-1]
    batched = jax.jit(jax.vmap(_beta))
    for tool, call, count in [
        ("jaxrel, vmap of 10,000", lambda: np.asarray(batched(years))[5000], years.size),
        ("jaxrel, sweep of 10,000", lambda: rel.sweep(_beta, years)[5000], years.size),
        ("jaxrel, one call", lambda: rel.form(problem).beta, 1),
    ]:
        beta, cold, _, warm = timed(call, least=_UNTIL_COMPILED if count == 1 else 3)
        yield Row("FORM", tool, "solve", warm / count, cold, float(beta), 1e-5)
    rivals = {"pystra": ("Pystra", lambda: [peers.pystra_form()])}
    rivals["openturns"] = (
        "OpenTURNS",
        lambda: [peers.openturns_form(s) for s in ("AbdoRackwitz", "SQP", "Cobyla")],
    )
    for module, (tool, calls) in rivals.items():
        if peers.installed(module):
            beta, cold, _, warm = min((timed(call, 0.3) for call in calls()), key=lambda run: run.warm)
            yield Row("FORM", tool, "solve", warm, cold, float(beta), 1e-4)


def subset() -> Iterator[Row]:
    problem, task = burst.problem(), "Subset simulation, 10,000 a level"

    def run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = rel.subset_simulation(problem, key=key, n=10_000)
        return result.pf, result.pf * result.cov

    key = jax.random.key(0)
    (pf, error), cold, _, warm = timed(lambda: run(key), least=_UNTIL_COMPILED)
    yield Row(task, "jaxrel, one run", "run", warm, cold, float(pf), float(error))
    keys, batched = jax.random.split(key, 1000), jax.jit(jax.vmap(run))
    for tool, call in [
        ("vmap", lambda: batched(keys)),
        ("sweep", lambda: rel.sweep(run, keys, batch_size=2)),
    ]:
        (values, _), cold, _, warm = timed(call, 0, 1)
        yield Row(
            task,
            f"jaxrel, {tool} of 1,000",
            "run",
            warm / 1000,
            cold,
            float(values.mean()),
            float(values.std() / 1000**0.5),
        )
    if peers.installed("openturns"):
        pf, cold, _, warm = min(
            (timed(peers.openturns_subset(10_000, b), 0.3) for b in (1000, 10_000)), key=lambda t: t.warm
        )
        yield Row(task, "OpenTURNS", "run", warm, cold, float(pf), 1.3 * float(error))


def others() -> Iterator[Row]:
    problem, key = burst.problem(), jax.random.key(0)
    for task, call in {
        "Importance sampling, 10,000": lambda: rel.importance_sampling(problem, key=key, n=10_000),
        "Line sampling, 500": lambda: rel.line_sampling(problem, key=key, n=500),
        "Directional sampling, 10,000": lambda: rel.directional_sampling(problem, key=key, n=10_000),
        "Cross-entropy, 2,000 a level": lambda: rel.cross_entropy(problem, key=key, n=2000),
        "estimate": lambda: rel.estimate(problem, key=key),
        "SORM": lambda: rel.sorm(problem),
    }.items():
        result, cold, _, warm = timed(call, least=_UNTIL_COMPILED)
        yield Row(
            task,
            "jaxrel",
            "run",
            warm,
            cold,
            float(result.pf),
            float(result.pf * getattr(result, "cov", 0.02)),
        )


def disagreements(rows: list[Row]) -> list[str]:
    """The rows that lie over four standard errors from the first row that estimates the same quantity."""
    first: dict[str, Row] = {}
    found = []
    for row in rows:
        anchor = first.setdefault(row.task if "FORM" in row.task or "correlated" in row.task else "pf", row)
        if not abs(row.value - anchor.value) <= 4 * np.hypot(row.error, anchor.error):
            found.append(f"{row.task}, {row.tool}: {row.value:.5g} against {anchor.value:.5g}")
    return found


PARTS = {"monte-carlo": monte_carlo, "form": form, "subset": subset, "others": others}
