"""Each estimator on the burst benchmark, beside whichever peers are installed."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrel as rel
from benchmarks import burst, peers
from benchmarks.timing import Timing, in_new_process, timed

_UNTIL_COMPILED = 120  # plain calls, more than any estimator makes on the host before it is compiled

_FIRST_CALL = """
import json, time, jax, jaxrel as rel, {0}
from benchmarks import burst, peers
start, cpu = time.perf_counter(), time.process_time()
value = float({1})
print(json.dumps([time.perf_counter() - start, time.process_time() - cpu, value]))
"""
# A task, the standard error of its answer, and each tool's module and call.
_FIRST_CALLS = [
    (
        "Monte Carlo, a million samples",
        2e-5,
        {
            "jaxrel": ("jaxrel", "rel.monte_carlo(burst.problem(), key=jax.random.key(0), n=10**6).pf"),
            "NumPy": ("numpy", "peers.numpy_monte_carlo(10**6)()"),
            "Numba, a Generator a thread": ("numba", "peers.numba_generators(10**6)()"),
            "OpenTURNS": ("openturns", "peers.openturns_monte_carlo(10**6, 10_000)()"),
        },
    ),
    (
        "FORM",
        1e-4,
        {
            "jaxrel": ("jaxrel", "rel.form(burst.problem()).beta"),
            "Pystra": ("pystra", "peers.pystra_form()()"),
            "OpenTURNS": ("openturns", "peers.openturns_form('AbdoRackwitz')()"),
        },
    ),
    (
        "Subset simulation, 10,000 a level",
        4e-5,
        {
            "jaxrel": (
                "jaxrel",
                "rel.subset_simulation(burst.problem(), key=jax.random.key(0), n=10_000).pf",
            ),
            "OpenTURNS": ("openturns", "peers.openturns_subset(10_000, 10_000)()"),
        },
    ),
]


class Row(NamedTuple):
    task: str
    tool: str
    per: str
    """What `seconds` is the time of."""
    seconds: float
    cold: float
    """Of the whole first call, in a process that has run other tasks. `first_calls` gives each a new one."""
    value: float
    """pf, or beta for FORM."""
    error: float
    """Its standard error, or the solver's tolerance."""
    cores: float
    """That the timed call kept busy."""


def _row(task: str, tool: str, per: str, timing: Timing, value: Any, error: Any, count: int = 1) -> Row:
    return Row(task, tool, per, timing.warm / count, timing.cold, float(value), float(error), timing.cores)


def _quickest(calls: Iterable[Callable[[], Any]]) -> Timing:
    """Of a peer's settings."""
    return min((timed(call, 0.5) for call in calls), key=lambda timing: timing.warm)


def _counted(task: str, tool: str, call: Callable[[], Any], n: int) -> Row:
    timing = timed(call)
    return _row(task, tool, "sample", timing, timing.value, np.sqrt(timing.value / n), n)


def monte_carlo() -> Iterator[Row]:
    key, n = jax.random.key(0), 2**25 if jax.default_backend() == "cpu" else 2**31
    yield _counted("Monte Carlo", "jaxrel", lambda: rel.monte_carlo(burst.problem(), key=key, n=n).pf, n)
    single = lambda: rel.monte_carlo(burst.problem(), key=key, n=n, precision="single").pf
    yield _counted("Monte Carlo", "jaxrel, single precision", single, n)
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
        timing = timed(call, least=_UNTIL_COMPILED if count == 1 else 3)
        yield _row("FORM", tool, "solve", timing, timing.value, 1e-5, count)
    rivals = {"pystra": ("Pystra", lambda: [peers.pystra_form()])}
    rivals["openturns"] = (
        "OpenTURNS",
        lambda: [peers.openturns_form(s) for s in ("AbdoRackwitz", "SQP", "Cobyla")],
    )
    for module, (tool, calls) in rivals.items():
        if peers.installed(module):
            timing = _quickest(calls())
            yield _row("FORM", tool, "solve", timing, timing.value, 1e-4)


def subset() -> Iterator[Row]:
    problem, task = burst.problem(), "Subset simulation, 10,000 a level"

    def run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = rel.subset_simulation(problem, key=key, n=10_000)
        return result.pf, result.pf * result.cov

    key = jax.random.key(0)
    timing = timed(lambda: run(key), least=_UNTIL_COMPILED)
    pf, error = timing.value
    yield _row(task, "jaxrel, one run", "run", timing, pf, error)
    keys, batched = jax.random.split(key, 1000), jax.jit(jax.vmap(run))
    for tool, call in [
        ("vmap", lambda: batched(keys)),
        ("sweep", lambda: rel.sweep(run, keys, batch_size=2)),
    ]:
        timing = timed(call, 0, 1)
        values = timing.value[0]
        yield _row(
            task, f"jaxrel, {tool} of 1,000", "run", timing, values.mean(), values.std() / 1000**0.5, 1000
        )
    if peers.installed("openturns"):
        timing = _quickest(peers.openturns_subset(10_000, block) for block in (1000, 10_000))
        yield _row(task, "OpenTURNS", "run", timing, timing.value, 1.3 * error)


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
        timing = timed(call, least=_UNTIL_COMPILED)
        result = timing.value
        yield _row(task, "jaxrel", "run", timing, result.pf, result.pf * getattr(result, "cov", 0.02))


def first_calls() -> Iterator[Row]:
    """One answer in a new process, with the setting up of its problem and without the imports. The least of three."""
    for task, error, tools in _FIRST_CALLS:
        for tool, (module, call) in tools.items():
            if peers.installed(module):
                seconds, cpu, value = min(in_new_process(_FIRST_CALL.format(module, call)) for _ in range(3))
                yield Row(f"{task}, first call", tool, "run", seconds, seconds, value, error, cpu / seconds)


def disagreements(rows: list[Row]) -> list[str]:
    """The rows that lie over four standard errors from the first row that estimates the same quantity."""
    first: dict[str, Row] = {}
    found = []
    for row in rows:
        quantity = "beta" if "FORM" in row.task else "correlated pf" if "correlated" in row.task else "pf"
        anchor = first.setdefault(quantity, row)
        if not abs(row.value - anchor.value) <= 4 * np.hypot(row.error, anchor.error):
            found.append(f"{row.task}, {row.tool}: {row.value:.5g} against {anchor.value:.5g}")
    return found


PARTS = {
    "monte-carlo": monte_carlo,
    "form": form,
    "subset": subset,
    "others": others,
    "first-calls": first_calls,
}
