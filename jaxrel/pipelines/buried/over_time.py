"""The probability of failure of a buried pipe as it ages, for one pipe or for variations of it."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.methods.form import MAX_STEPS, read_steps
from jaxrel.model.problem import check_crisp
from jaxrel.model.status import Status, warn, without_warnings
from jaxrel.model.values import as_count, as_fraction, as_numbers
from jaxrel.numerics.checkpoint import digest
from jaxrel.numerics.devices import require_same_job
from jaxrel.numerics.progress import Progress, reporter
from jaxrel.numerics.tracing import is_traced
from jaxrel.pipelines.buried.curves import Curves, index_of, series_bounds
from jaxrel.pipelines.buried.design_points import find_points, first_order, parts_problem
from jaxrel.pipelines.buried.estimators import Estimator, fields_of
from jaxrel.pipelines.buried.limit_states import Table
from jaxrel.pipelines.buried.pipe import BuriedPipe, read_modes
from jaxrel.pipelines.buried.sampling import sample_curves


def failure_over_time(
    pipe: BuriedPipe,
    years: Any,
    *,
    method: Any = "auto",
    key: Array | None = None,
    modes: Iterable[str] | None = None,
    **settings: Any,
) -> Curves:
    """The probability that each mode, and any of them, has failed by each age. It uses every core and device.

    Args:
        years: ages, in rising order.
        method: "auto" samples around the design points of all modes at once, until every curve has the
            COV `target_cov` (0.02) or each point has had `n` samples; below 1e-30 it gives 0. Or any
            estimator, as a function or by name: "form", "monte-carlo", "subset-simulation" and so on.
        modes: the curves wanted, from the pipe's modes and "system". All of them unless given.
        settings: passed to the estimator, such as `n`.
    """
    (curves,) = curves_of([pipe], years, Estimator.of(method, key, settings), key, modes)
    _warn([curves])
    return curves


def sweep_over_time(
    pipes: Iterable[BuriedPipe],
    years: Any,
    *,
    method: Any = "auto",
    key: Array | None = None,
    modes: Iterable[str] | None = None,
    progress: bool | Progress = False,
    **settings: Any,
) -> list[Curves]:
    """`failure_over_time` for each pipe, such as `[pipe.vary("cover", c) for c in covers]`.

    They share their random numbers, so that differences are not noise. Pipes that differ only in their
    numbers share their compiled code. `progress` is True, or a function of the pipes done and their total.
    """
    if not isinstance(pipes, Iterable):
        raise ValueError(f"pipes must be a list of BuriedPipe, not {type(pipes).__name__}.")
    found = curves_of(list(pipes), years, Estimator.of(method, key, settings), key, modes, progress)
    _warn(found)
    return found


def read_years(years: Any) -> np.ndarray:
    if is_traced():
        raise ValueError(
            "Curves over time need a plain call. Under jit or vmap, use pipe.problem(mode, year=...)."
        )
    ages = np.atleast_1d(as_numbers(years, "years"))
    if ages.ndim != 1 or not ages.size or ages[0] < 0 or np.isinf(ages).any() or np.any(np.diff(ages) <= 0):
        raise ValueError(f"years must be ages from 0 up, in rising order, not {years!r}.")
    return ages


def read_curves(pipe: Any, modes: Iterable[str] | None) -> dict[str, int]:
    """The wanted curves, with their places among the pipe's modes and then the system."""
    if not isinstance(pipe, BuriedPipe):
        raise ValueError(f"pipe must be a BuriedPipe, not {type(pipe).__name__}.")
    check_crisp(pipe._problem)
    names = (*pipe.modes, "system")
    return {name: names.index(name) for name in (names if modes is None else read_modes(modes, names))}


def curves_of(
    pipes: list[BuriedPipe],
    years: Any,
    estimator: Estimator,
    key: Any,
    modes: Iterable[str] | None = None,
    progress: bool | Progress = False,
) -> list[Curves]:
    """`sweep_over_time` without its warning."""
    ages = read_years(years)
    modes = modes if modes is None or isinstance(modes, str) else tuple(modes)
    wanted = [read_curves(pipe, modes) for pipe in pipes]
    if dict(estimator.settings).get("sensitivities"):
        raise ValueError("For sensitivities, call sensitivities_over_time.")
    if jax.process_count() > 1:
        data = jax.random.key_data(key) if estimator.samples else 0
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves((pipes, ages, data))]
        require_same_job(
            digest(
                leaves, repr(([pipe.options for pipe in pipes], wanted, estimator.name, estimator.settings))
            )
        )
    found = []
    with reporter(progress, "pipes") as report:
        for pipe, places in zip(pipes, wanted, strict=True):
            found.append(_curves(pipe, places, ages, estimator, key))
            report(len(found), len(pipes))
    return found


def _curves(
    pipe: BuriedPipe, places: dict[str, int], ages: np.ndarray, estimator: Estimator, key: Any
) -> Curves:
    fields = _RUNNERS.get(estimator.name, Estimator.run)(estimator, pipe, ages, list(places.values()), key)
    pf, beta, cov, codes, n_evals = (
        dict(zip(places, fields[name].T, strict=True)) for name in ("pf", "beta", "cov", "code", "n_evals")
    )
    own = [i for i, name in enumerate(places) if name != "system"]
    bounds = None
    if len(own) == len(pipe.modes):
        bounds = series_bounds(fields["pf"].T[own], fields["most"].T[own])
    status = {mode: Status(code) for mode, code in codes.items()}
    return Curves(ages, pf, beta, cov, status, bounds, n_evals, estimator.name)


def _auto(
    estimator: Estimator, pipe: BuriedPipe, ages: np.ndarray, curves: list[int], key: Any
) -> dict[str, Any]:
    settings = dict(estimator.settings)
    limits = as_count(settings["n"], "n"), as_fraction(settings["target_cov"], "target_cov")
    points = find_points(pipe, ages, tolerance=1e-3)  # a centre for samples need be no finer
    wanted = np.isin(np.arange(len(pipe.modes) + 1), curves)
    pf, cov, code, samples = sample_curves(parts_problem(pipe), points, ages, wanted, key, *limits)
    pf, cov, code = (array[:, curves] for array in (pf, cov, code))
    if pipe.options["cumulative"]:  # the true curves cannot fall, so a dip is noise
        pf = np.maximum(pf, np.fmax.accumulate(pf))
    return {
        "pf": pf,
        "beta": index_of(pf),
        "cov": cov,
        "most": pf,
        "code": code,
        "n_evals": np.tile((samples + points.n_evals.sum(axis=1))[:, None], len(curves)),
    }


def _form(
    estimator: Estimator, pipe: BuriedPipe, ages: np.ndarray, curves: list[int], key: Any
) -> dict[str, Any]:
    from scipy.special import ndtr

    points = find_points(pipe, ages, read_steps(dict(estimator.settings).get("max_steps", MAX_STEPS)))
    beta, code = (array[:, curves] for array in first_order(points, len(pipe.modes) in curves))
    # A mode without a design point is left out of the bounds, as it is left out of the system.
    most = np.where(
        (code == Status.NO_DESIGN_POINT.code) & points.safe.all(axis=1, keepdims=True), 0.0, np.nan
    )
    return {
        "pf": ndtr(-beta),
        "beta": beta,
        "cov": np.nan * beta,
        "most": most,
        "code": code,
        "n_evals": np.tile(points.n_evals.sum(axis=1, keepdims=True), len(curves)),
    }


def _monte_carlo(
    estimator: Estimator, pipe: BuriedPipe, ages: np.ndarray, curves: list[int], key: Any
) -> dict[str, Any]:
    """Every mode and age on the same samples, which are drawn once."""
    settings = dict(estimator.settings)
    if "target_cov" in settings:  # each curve and age then needs its own number of samples
        return estimator.run(pipe, ages, curves, key)
    problem = pipe._under(Table(pipe._options, pipe.modes), year=ages)
    with without_warnings():
        result = jax.device_get(estimator.function(problem, key=key, **settings))
    fields = fields_of(result)
    return {f: np.asarray(fields[f]).T[:, curves] for f in ("pf", "beta", "cov", "most", "code")} | {
        "n_evals": np.full((len(ages), len(curves)), np.max(result.n_evals))
    }


_RUNNERS: dict[str, Callable[..., dict[str, Any]]] = {
    "auto": _auto,
    "form": _form,
    "monte-carlo": _monte_carlo,
}


def _warn(found: list[Curves]) -> None:
    codes = np.concatenate([[0], *(status.code for curves in found for status in curves.status.values())])[1:]
    if codes.any():
        warn(f"Some points of the curves are not ok: {Status(codes)}.")
