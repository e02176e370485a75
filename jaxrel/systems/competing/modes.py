"""Reliability over time when the first mode to fail ends the life of the structure (Gong 2017, chapters 4 and 5)."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.methods._route import counts_calls
from jaxrel.methods.form import MAX_STEPS, TOLERANCE
from jaxrel.model.distributions import Distribution
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import SamplingResult, show, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, as_numbers, check_choice
from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.intervals import log_interval
from jaxrel.numerics.random import Stream, check_key
from jaxrel.numerics.tracing import has_tracers, tuned_jit
from jaxrel.systems.competing.form import first_failures
from jaxrel.systems.competing.sampling import Timeline, sample_increments
from jaxrel.systems.components import linearise
from jaxrel.systems.multinormal.equivalent import equivalent_plane
from jaxrel.systems.structure_function import Components, StructureFunction

_METHODS = ("form", "form-trivariate", "importance")
_LARGEST_FACTOR = 1e70  # of a weight, whose fourth power must stay in range


class CompetingModes(SamplingResult):
    """`pf[i, j]` is the probability that mode i is the first to fail, and does so by `times[j]`.

    `result["leak"]` gives one mode's row. `cov` and `interval` are NaN unless it was sampled.
    """

    times: Array
    modes: tuple[str, ...] = eqx.field(static=True)

    _title = "Competing modes"

    def __getitem__(self, mode: str) -> Array:
        if mode not in self.modes:
            raise KeyError(f"{mode!r} is not among the modes: {', '.join(self.modes)}.")
        return self.pf[..., self.modes.index(mode), :]

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield "times", show(self.times, "g")
        for mode in self.modes:
            yield f"pf of {mode}", show(self[mode])
        if not np.all(np.isnan(self.cov)):
            yield "cov at the end", show(self.cov[..., -1], ".3g")


def competing_modes(
    problem: Problem,
    times: ArrayLike,
    *,
    time: str = "t",
    method: str = "form",
    key: Array | None = None,
    n: int = 10_000,
    ties: str = "split",
) -> CompetingModes:
    """The cumulative probability of each mode of a series system, counting only the first to fail.

    Margins must not rise with time. Each part of the system is a mode: a function, or a series system.

    Args:
        times: the rising values that the fixed input named `time` takes.
        method: "form" replaces each mode by one plane at each time (equation 4.11), and is quick and
            differentiable; "form-trivariate" lets the planes turn within a step (equation 4.10). Both
            mislead where a curved surface meets the other mode's. "importance" samples each step's
            increment around its own design points (chapter 5), and is unbiased.
        key, n: for "importance", with n samples for each mode and time.
        ties: where modes fail within the same step, "split" counts the failure once, so that the modes add
            up to the system: FORM gives each half, and sampling interpolates the margins to see which was
            first. "both" counts it under each, as Gong does. Shorter steps make ties rarer.
    """
    check_problem(problem)
    check_choice(method, "method", _METHODS)
    check_choice(ties, "ties", ("split", "both"))
    if not isinstance(problem.g, StructureFunction) or not _is_series(problem.g):
        raise ValueError(
            'competing_modes needs a series system of modes, such as series({"leak": leak, "burst": burst}), '
            "in which each mode is a function or a series system."
        )
    if isinstance(problem.inputs.get(time), Distribution | None) or np.ndim(problem.inputs[time]):
        raise ValueError(
            f"time={time!r} must name a fixed, single number among the inputs: {', '.join(problem.inputs)}."
        )
    values = as_numbers(times, "times")
    if values.ndim != 1 or not values.size or not (has_tracers(values) or np.all(np.diff(values) > 0)):
        raise ValueError(f"times must be a list of rising numbers, not {times!r}.")
    if method != "importance":
        return warn_unless_ok(
            _by_planes(problem, values, time=time, turning=method == "form-trivariate", ties=ties)
        )
    check_key(key)
    return warn_unless_ok(
        _by_sampling(problem, values, key, time=time, n=as_count(n, "n", least=2), ties=ties)
    )


def _is_series(part: StructureFunction | Components) -> bool:
    return isinstance(part, Components) or (
        part.needed == 1 and part.sets is None and all(map(_is_series, part.parts))
    )


def _timeline(problem: Problem, time: str) -> Timeline:
    system: Any = problem.g
    modes = tuple(
        tuple(part.leaves()) if isinstance(part, StructureFunction) else (part,) for part in system.parts
    )
    return Timeline(Space.of(problem), modes, time)


def _result(
    problem: Problem, times: Array, pf: Array, cov: Array, n_evals: Array, status: Status
) -> CompetingModes:
    names = getattr(problem.g, "names", None) or tuple(map(str, range(len(pf))))
    return CompetingModes(
        pf, 0.0 - special.ndtri(pf), n_evals, status, cov, log_interval(pf, cov), times, names
    )


@counts_calls
@lazy_jit
def _by_planes(problem: Problem, times: Array, *, time: str, turning: bool, ties: str) -> CompetingModes:
    line = _timeline(problem, time)
    leaves, counts = [leaf for mode in line.modes for leaf in mode], line.counts()
    # Every mode is padded to the same number of components, so that one compiled reduction serves all.
    starts = np.cumsum([0, *counts])
    places = starts[:-1, None] + np.arange(max(counts))
    real = places < starts[1:, None]

    def at(t: Array) -> tuple[Array, ...]:
        planes = linearise(line.at(t), leaves, None, MAX_STEPS, TOLERANCE)
        beta = jnp.where(real, planes.beta[places * real], jnp.inf)
        beta, alpha = lax.map(lambda mode: equivalent_plane(*mode), (beta, planes.alpha[places * real]))
        return beta, alpha, planes.trouble().code, planes.n_evals.sum()

    beta, alpha, codes, n_evals = lax.map(at, times)
    pf = first_failures(beta.T, alpha.swapaxes(0, 1), turning=turning, ties=ties)
    # A search that failed spoils every mode from its time on.
    code = jnp.where(jnp.cumsum(codes > 0) > 0, codes[jnp.argmax(codes > 0)], 0) + jnp.zeros(
        pf.shape, jnp.int32
    )
    status = select_status(
        (code > 0, Status(code)), (jnp.all(beta == jnp.inf, axis=0)[:, None], Status.NO_DESIGN_POINT)
    )
    pf = jnp.where(status == Status.OK, pf, jnp.nan)
    return _result(problem, times, pf, jnp.full(pf.shape, jnp.nan), n_evals.sum(), status)


@counts_calls
@functools.partial(lazy_jit, jit=tuned_jit)
def _by_sampling(
    problem: Problem, times: Array, key: Array, *, time: str, n: int, ties: str
) -> CompetingModes:
    line = _timeline(problem, time)
    gains = sample_increments(line, times, Stream.from_key(key), n, ties == "split")
    pf = jnp.cumsum(gains.unit * gains.moments.first / n, axis=1)
    # For each mode and time, all the steps so far. Their weights are in units of pf, so that no power underflows.
    so_far = np.tri(times.size, dtype=bool)
    units = jnp.where(pf[:, :, None] > 0, gains.unit[:, None, :] / pf[:, :, None], 1.0)
    steps = jax.tree.map(lambda x: jnp.where(so_far, x[:, None, :], 0), gains.moments)
    steps = steps.scaled(
        jnp.where((steps.first > 0) | (steps.n_nan > 0), jnp.minimum(units, _LARGEST_FACTOR), 0.0)
    )
    pooled = jax.tree.map(lambda x: x.sum(axis=2), steps)
    cov = (
        jnp.sqrt(jnp.maximum(steps.second - steps.first**2 / n, 0.0).sum(axis=2) * n / (n - 1)) / pooled.first
    )
    status = select_status((~line.space.valid, Status.INVALID_INPUT), (True, pooled.verdict(jnp.int64(n))))
    broken = ~line.space.valid | pooled.has_nan
    cov = jnp.where(broken, jnp.nan, jnp.where(pf == 0, jnp.inf, cov))
    n_evals = gains.moments.n_evals.sum()
    return _result(problem, times, jnp.where(broken, jnp.nan, jnp.minimum(pf, 1.0)), cov, n_evals, status)
