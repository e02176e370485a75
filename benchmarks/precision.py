"""Single precision beside double: `python -m benchmarks.precision` for its speed, and `--guard` for its check."""

import argparse
import collections
import functools
import json
import math
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks import burst
from benchmarks.tables import markdown
from benchmarks.timing import in_new_process, once
from jaxrel.methods import _route
from jaxrel.model.status import without_warnings
from jaxrel.numerics import driver
from jaxrel.numerics.host.context import hosting

PRECISIONS = ("double", "single")
_ROUNDS = 4
_SEARCH_FAILED = ("NO_DESIGN_POINT", "STEP_LIMIT", "NOT_CONVERGED")  # no estimate in either precision


def _difference(resistance: Any, load: Any) -> rel.Problem:
    return rel.Problem(lambda x: x["R"] - x["S"], {"R": resistance, "S": load})


PROBLEMS: dict[str, Callable[[], rel.Problem]] = {
    "burst": burst.problem,
    "burst, correlated": lambda: burst.problem(correlation={("depth", "depth_rate"): 0.5}),
    "lognormal less Gumbel": lambda: _difference(
        rel.LogNormal(mean=300.0, cov=0.1), rel.Gumbel(mean=150.0, std=30.0)
    ),
    "normal less normal": lambda: _difference(rel.Normal(mean=10.0, std=1.2), rel.Normal(mean=4.0, std=1.6)),
    "sum of 100 normals": lambda: rel.Problem(
        lambda x: 30 - x["x"].sum(), {"x": rel.Normal(mean=np.zeros(100), std=1.0)}
    ),
}
RUNS = [
    ("monte_carlo", "burst", 10**7),
    ("monte_carlo", "burst", 10**8),
    ("monte_carlo", "burst, correlated", 3 * 10**7),
    ("monte_carlo", "lognormal less Gumbel", 10**8),
    ("monte_carlo", "normal less normal", 10**8),
    ("monte_carlo", "sum of 100 normals", 3 * 10**6),
    ("importance_sampling", "burst", 5 * 10**6),
]


def _call(method: str, name: str, n: int, precision: str) -> Callable[[], Any]:
    return functools.partial(
        getattr(rel, method), PROBLEMS[name](), key=jax.random.key(0), n=n, precision=precision
    )


def print_first_call(method: str, name: str, n: int, precision: str) -> None:
    print(json.dumps(once(_call(method, name, n, precision))[1]))


def speed(method: str, name: str, n: int) -> list[str]:
    """A row of the table. The two precisions take turns, so that other work on the machine slows both."""
    code = "from benchmarks.precision import print_first_call; print_first_call(*{})"
    first = [in_new_process(code.format((method, name, n, precision))) for precision in PRECISIONS]
    calls = [_call(method, name, n, precision) for precision in PRECISIONS]
    seconds = np.zeros((_ROUNDS, 2, len(calls)))  # by the clock, and on all the cores together
    for turn in seconds:
        for i, call in enumerate(calls):
            start = time.process_time()
            result, turn[0, i] = once(call)
            turn[1, i] = time.process_time() - start
            assert result.ok, result
    clock, cores = seconds.min(axis=0)
    return [
        f"`{method}`, {name}",
        f"{n:,}",
        *(f"{x:.1f}" for x in first),
        *(f"{1e9 * x / n:.1f}" for x in clock),
        *(f"{double / single:.2f}" for double, single in (clock, cores)),
    ]


# Each way of spoiling a margin m, of about unit size, leaves its sign as it is in exact arithmetic. z is the first
# input, standardised. The severity s runs from harmless to ruinous.
def _cancelled(m: Any, z: Any, s: Any) -> Any:
    return (m + s * (2 + jnp.tanh(z))) - s * (2 + jnp.tanh(z))


def _cancelled_in_a_tail(m: Any, z: Any, s: Any) -> Any:
    large = 1e9 * jnp.maximum(z - s, 0.0)
    return (m + 2 * large) - large - large


def _overflowing(m: Any, z: Any, s: Any) -> Any:
    return m - 30 * (jnp.log(jnp.exp(s * jnp.abs(z))) - s * jnp.abs(z))


def _overflowing_to_safety(m: Any, z: Any, s: Any) -> Any:
    return m + jnp.log(jnp.exp(jnp.minimum(-s * jnp.minimum(m, 0.0), 600.0))) * 1e-30


def _underflowing(m: Any, z: Any, s: Any) -> Any:
    return m * jnp.exp(-s * jnp.abs(z))


def _nan(m: Any, z: Any, s: Any) -> Any:
    return m * jnp.exp(s * jnp.abs(z)) / (1 + jnp.exp(s * jnp.abs(z)))


def _squares(m: Any, z: Any, s: Any) -> Any:
    return ((s + z + m) ** 2 - (s + z) ** 2) / (2 * s)


_FAMILIES = [
    rel.Normal,
    rel.LogNormal,
    rel.Gumbel,
    rel.GumbelMin,
    rel.Weibull,
    rel.Frechet,
    rel.Uniform,
    rel.Triangular,
]
SPOILERS = {
    "a difference of squares": (_squares, [1e3, 1e5, 1e6, 1e7]),
    "a small difference of large numbers": (_cancelled, [1e3, 1e4, 1e5, 1e6, 1e8]),
    "the same, in one tail only": (_cancelled_in_a_tail, [5.0, 4.0, 3.5, 3.0, 2.0]),
    "an overflow that makes failures": (_overflowing, [15.0, 20.0, 25.0, 30.0]),
    "an overflow that hides failures": (_overflowing_to_safety, [30.0, 100.0, 300.0, 3000.0]),
    "an underflow": (_underflowing, [15.0, 20.0, 25.0, 30.0]),
    "NaN in float32 only": (_nan, [15.0, 20.0, 25.0]),
}


def generated(seed: int) -> tuple[Callable[..., Any], dict[str, Any], Any]:
    """The margin, inputs and correlation of a random product of powers, less a sum, with pf from 3e-4 to 3e-2."""
    generator = np.random.default_rng(seed)
    inputs = {
        name: generator.choice(_FAMILIES)(
            mean=np.full(shape, 10 ** generator.uniform(-3, 6)), cov=generator.uniform(0.02, 0.3)
        )
        for name, shape in [("a", ()), ("b", ()), ("c", ()), ("loads", generator.choice([1, 3, 12, 40]))]
    }
    means, powers = (
        {name: float(np.mean(law.mean)) for name, law in inputs.items()},
        generator.uniform(0.3, 2, 3),
    )
    weights = generator.uniform(0.2, 1, inputs["loads"].batch_shape)

    def raw(x: dict[str, Any]) -> Any:
        capacity = math.prod(
            jnp.abs(x[name] / means[name]) ** power for name, power in zip("abc", powers, strict=True)
        )
        return capacity - 4 * weights @ x["loads"] / means["loads"] / np.linalg.norm(weights)

    @jax.jit
    def pilot(keys: jax.Array) -> jax.Array:
        return jax.vmap(raw)(
            {name: law.sample(keys[i], 30_000) for i, (name, law) in enumerate(inputs.items())}
        )

    values = pilot(jax.random.split(jax.random.key(seed), len(inputs)))
    limit, unit = np.quantile(values, 10 ** generator.uniform(-3.5, -1.5)), np.std(np.asarray(values))
    return (lambda x: (raw(x) - limit) / unit), inputs, {("a", "b"): 0.3} if seed % 2 else None


def _spoilt(
    margin: Any, inputs: dict[str, Any], correlation: Any, spoil: Any
) -> Callable[[float], rel.Problem]:
    """The problem as a function of the severity."""
    mean, std = float(inputs["a"].mean), float(inputs["a"].std)

    def g(x: dict[str, Any]) -> Any:
        return spoil(margin(x), (x["a"] - mean) / std, x["severity"])

    return lambda severity: rel.Problem(g, {**inputs, "severity": severity}, correlation)


def shift(method: str, problem: rel.Problem, n: int, seed: int) -> tuple[Any, float]:
    """A result in single precision, and how many standard errors it is from that of the same samples in float64."""
    with (
        mock.patch.object(driver, "run", wraps=driver.run) as run,
        mock.patch.object(_route, "_account", lambda *_: _route._Account()),  # compiling would not pay
        without_warnings(),
    ):
        result = getattr(rel, method)(problem, key=jax.random.key(seed), n=n, precision="single")
    sampler, first, second = jax.device_get(run.call_args.args[0]), 0.0, 0.0
    with hosting():
        for start in range(0, n, 2**14):
            g, log_weight = sampler.in_double(np.arange(start, min(start + 2**14, n)))
            weights = np.where(g <= 0, np.exp(log_weight.astype(float)), 0.0)
            first, second = first + weights.sum(), second + (weights**2).sum()
    error = max(np.sqrt(max(second - first**2 / n, 0.0)), 2.5 if method == "monte_carlo" else 1e-300) / n
    return result, float(np.nan_to_num(abs(result.pf - first / n) / error, nan=np.inf))


def guard(n: int, count: int) -> Iterator[list[str]]:
    """Rows that count the check's verdicts on `count` random problems, as they are and spoilt."""
    parts = [generated(seed) for seed in range(count)]
    cases = {"nothing": [(rel.Problem(*part), seed) for part in parts for seed in range(8)]}
    for label, (spoil, severities) in SPOILERS.items():
        makers = [_spoilt(*part, spoil) for part in parts]
        cases[label] = [
            (make(s), 100 * i + j) for i, make in enumerate(makers) for j, s in enumerate(severities)
        ]
    for label, runs in cases.items():
        counts: collections.Counter[str] = collections.Counter()
        worst = 0.0
        for problem, seed in runs:
            for method, samples in (("monte_carlo", n), ("importance_sampling", n // 10)):
                result, errors = shift(method, problem, samples, seed)
                if result.status.name in _SEARCH_FAILED:
                    continue
                alarm = bool(result.status == rel.Status.NEEDS_DOUBLE_PRECISION)
                counts.update(
                    runs=1,
                    wrong=errors > 1,
                    missed=errors > 1 and bool(result.ok),
                    right=errors < 0.1,
                    alarms=errors < 0.1 and alarm,
                )
                worst = max(worst, errors if result.ok else 0.0)
        yield [
            label,
            *(f"{counts[k]:,}" for k in ("runs", "wrong", "missed", "right", "alarms")),
            f"{worst:.2f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.precision", description=__doc__)
    parser.add_argument("--guard", action="store_true", help="count the check's misses and false alarms")
    parser.add_argument("--samples", type=int, default=50_000, help="of Monte Carlo, with --guard")
    parser.add_argument("--problems", type=int, default=8, help="how many, with --guard")
    options = parser.parse_args()
    if options.guard:
        header = ["Spoilt by", "Runs", "Off by over 1 SE", "of which ok", "Within 0.1 SE", "of which flagged"]
        header, rows = [*header, "Largest shift that was ok, SE"], guard(options.samples, options.problems)
    else:
        header = ["Run", "Samples", "First call, double, s", "single, s", "Later calls, double, ns a sample"]
        header, rows = [*header, "single, ns", "Ratio", "Ratio of CPU time"], (speed(*run) for run in RUNS)
    print(markdown(header, []), end="", flush=True)
    for row in rows:
        print(markdown(header, [row]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()
