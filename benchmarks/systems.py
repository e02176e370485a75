"""Systems: speed against SciPy, the growth of system FORM with the components, and each method's error.

Run as `python -m benchmarks.systems [scipy] [scaling] [errors] [large] [modes]`. `scipy`, `scaling` and
`large` take minutes. The true values come from the SciPy quadratures of the tests.
"""

import sys
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxrel as rel
from benchmarks.timing import UNTIL_COMPILED, once, timed
from tests.reference import load
from tests.systems import cases, thesis

KINDS = {"series": rel.series_probability, "parallel": rel.parallel_probability}


def against_scipy() -> None:
    beta, matrix = np.full(250, 6.0), cases.equal(250, 0.85)
    true = cases.one_factor(beta, 0.85**0.5)[0]
    ours = {
        m: timed(partial(rel.series_probability, beta, matrix, method=m), UNTIL_COMPILED)
        for m in ("ieca", "auto", "aloe")
    }
    peer = stats.multivariate_normal(cov=matrix, seed=0)
    safe, seconds = once(lambda: peer.cdf(beta))
    print(f"250 components, beta 6, correlation 0.85: true {true:.5e}")
    print(f"  SciPy  {1 - safe:.4e} ({(1 - safe) / true - 1:+.1%})  {seconds:.1f} s")
    for method, timing in ours.items():
        pf = timing.value.pf
        print(
            f"  {method:5}  {pf:.4e} ({pf / true - 1:+.1%})  {timing}: {seconds / timing.warm:,.0f} times as fast"
        )


def _reserve(x: dict[str, Any]) -> Any:
    return x["error"] * x["R"] - x["S"] - x["shared"]


def scaling() -> None:
    for m in (10, 100, 1000):
        inputs = {
            "R": rel.LogNormal(mean=np.linspace(9, 11, m), cov=0.1),
            "error": rel.Normal(mean=np.ones(m), cov=0.05),
            "S": rel.Gumbel(mean=np.full(m, 2.0), cov=0.2),
            "shared": rel.Gumbel(mean=2.0, cov=0.2),
        }
        problem = rel.Problem(rel.series(_reserve, over=("R", "error", "S")), inputs)
        own = timed(partial(rel.system_form, problem, method="ieca"), UNTIL_COMPILED)
        # Only the indices are asked for, so that the compiler drops the mapping to the whole space.
        solves = timed(partial(jax.jit(lambda p: rel.system_form(p, method="ieca").components.beta), problem))
        print(f"{m:5} components: solves {1e3 * solves.warm:.2f} ms, {own.value.n_evals / m:.0f} calls each")
        print(f"      system_form: {own}")
        if m <= 100:
            whole = timed(partial(rel.form, problem.with_limit_state(_reserve)), UNTIL_COMPILED)
            print(f"      FORM in all {3 * m + 1} variables: {whole}")


def errors() -> None:
    def equal(m: int, beta: float, rho: float, side: int = 0) -> tuple[Any, ...]:
        return np.full(m, beta), cases.equal(m, rho), cases.one_factor(np.full(m, beta), rho**0.5)[side]

    rows = {
        ("series", "30, 3, 0.1"): equal(30, 3.0, 0.1),
        ("series", "250, 3, 0.4"): equal(250, 3.0, 0.4),
        ("series", "250, 6, 0.85"): equal(250, 6.0, 0.85),
        ("series", "30, 6, eq. 3.12"): (np.full(30, 6.0), cases.banded(30), 1.604e-8),
        ("series", "250, 6, eq. 3.12"): (np.full(250, 6.0), cases.banded(250), 2.839e-8),
        ("parallel", "30, 2, 0.5"): equal(30, 2.0, 0.5, 1),
        ("parallel", "250, 6, 0.85"): equal(250, 6.0, 0.85, 1),
        ("parallel", "30, 3, chain 0.9"): (np.full(30, 3.0), *cases.chain(30, 0.9, 3.0)[::2]),
    }
    for (kind, name), (beta, matrix, true) in rows.items():
        run, cells = partial(KINDS[kind], beta, matrix), []
        methods = ["auto", "aloe", "genz", "ieca", "sequential-compounding", "equivalent-planes"]
        for method in methods:
            slow = (method, kind) == ("genz", "series") and beta.size > 30  # it takes minutes
            if (method, kind) != ("aloe", "parallel") and not slow:
                cells.append(f"{method} {run(method=method).pf / true - 1:+.1%}")
        cells.append(f"plain {run(method='ieca', order='plain').pf / true - 1:+.1%}")
        for method in ("unimodal", "ditlevsen"):
            low, high = run(method=method).interval
            cells.append(f"{method} x {low / true:.2g} to {high / true:.3g}")
        print(f"{kind} {name}: true {true:.4e}; {'; '.join(cells)}", flush=True)


def large(m: int = 1000) -> None:
    rng = np.random.default_rng(0)
    flat = rng.uniform(6, 7, m)
    rows = {
        "ten groups, beta 7": cases.groups(
            [(np.full(m // 10, 7.0), r) for r in np.linspace(0.95, 0.995, 10)]
        ),
        "two groups, beta 3 to 7": cases.groups(
            [(rng.uniform(3, 7, m // 2), rng.uniform(0.7, 0.99, m // 2)) for _ in range(2)]
        ),
        "chain 0.99, beta 4": (np.full(m, 4.0), *cases.chain(m, 0.99, 4.0)),
        "chain -0.7, beta -2": (np.full(m, -2.0), *cases.chain(m, -0.7, -2.0)),
        "rank 2, beta 6 to 7": (flat, *cases.in_a_plane(flat, rng.uniform(-0.6, 0.6, m))),
    }
    for name, (beta, matrix, *exact) in rows.items():
        for (kind, function), true in zip(KINDS.items(), exact, strict=True):
            result, seconds = once(partial(function, beta, matrix))
            print(
                f"{name}, {kind}: true {true:.4e}, error {result.pf / true - 1:+.2%}, cov {result.cov:.2%}, "
                f"{result.n_evals:,} samples, {seconds:.1f} s, {result.status.name}",
                flush=True,
            )


def modes() -> None:
    problems = {
        "ch4_example2_linear_rho0.2": thesis.chapter_4(0.2),
        "ch4_example2_linear_rho0.8": thesis.chapter_4(0.8),
        "ch5_example1_linear": thesis.chapter_5(1),
        "ch5_example2_linear": thesis.chapter_5(2),
    }
    settings = [("form", "split"), ("form-trivariate", "split"), ("importance", "split")]
    for name, problem in problems.items():
        for method, ties in settings:
            result = rel.competing_modes(
                problem, np.arange(11), method=method, ties=ties, key=jax.random.key(0)
            )
            cells = []
            for mode in result.modes:
                off = [
                    result[mode][int(year)] / known["p"] - 1
                    for year, known in load("thesis_joints")[name][mode].items()
                ]
                cells.append(f"{mode} {min(off):+.0%} to {max(off):+.0%}")
            print(f"{name}, {method}, ties {ties}: {'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    parts = {"scipy": against_scipy, "scaling": scaling, "errors": errors, "large": large, "modes": modes}
    for part in sys.argv[1:] or parts:
        parts[part]()
