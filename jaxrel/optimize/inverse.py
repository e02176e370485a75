"""Inverse FORM: the value of one design parameter that gives a target index."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods._route import counts_calls
from jaxrel.model.compiled import Compiled
from jaxrel.model.result import Result, show, warn_unless_ok
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, as_fraction, as_numbers
from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.optimize.indices import check_callable, indices
from jaxrel.optimize.search import Box


class InverseResult(Result):
    """The parameter `x` at which the least index meets the target. Unless `ok`, the numbers are NaN."""

    x: Array
    n_steps: Array

    _title = "Inverse FORM"

    def _lines(self) -> Iterator[tuple[str, str]]:
        yield "x", show(self.x, ".6g")
        yield from super()._lines()


def inverse_form(
    problem: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    *,
    target_beta: Any,
    max_steps: int = 60,
    tolerance: float = 1e-7,
) -> InverseResult:
    """Solve beta(x) = target_beta for one number x, by Newton's method within a bracket.

    It works under jit, vmap and grad. The target must lie between the indices at the two bounds; if the
    index crosses it several times, any crossing may be found. The answer is as good as FORM is there.

    Args:
        problem: a function from x to a `Problem`, or a list of them. Of several limit states the weakest counts.
        max_steps: the most FORM solves.
        tolerance: on beta.
    """
    check_callable(problem, "problem")
    box, target = Box.of(lower, upper), as_numbers(target_beta, "target_beta")
    if box.shapes != ((),) or box.names or np.ndim(target):
        raise ValueError(
            "inverse_form takes one number for each bound and the target. See reliability_design."
        )
    limits = np.int64(as_count(max_steps, "max_steps", 3)), as_fraction(tolerance, "tolerance")
    return warn_unless_ok(_solve(Compiled(problem), box, target, limits))


class _State(NamedTuple):
    x: Array  # the next value to try, or the answer
    ends: Array  # the bracket
    gaps: Array  # beta less the target at its ends
    gap: Array
    code: Array  # FORM's trouble at the last value, if it gave no index
    n_steps: Array
    n_evals: Array


@counts_calls
@lazy_jit
def _solve(problem: Compiled, box: Box, target: Array, limits: tuple[Any, Any]) -> InverseResult:
    max_steps, tolerance = limits

    def miss(x: Array) -> tuple[Array, tuple[Array, Array]]:
        beta, codes, calls = indices(problem, x)
        weakest = jnp.argmin(beta)  # or the first NaN
        return beta[weakest] - target, (jnp.where(jnp.isnan(beta[weakest]), codes[weakest], 0), calls)

    def advance(old: _State) -> _State:
        gap, slope, (code, calls) = jax.jvp(miss, (old.x,), (jnp.float64(1),), has_aux=True)
        side = jnp.where(old.n_steps < 2, old.n_steps, jnp.sign(gap) != jnp.sign(old.gaps[0]))
        ends, gaps = old.ends.at[side].set(old.x), old.gaps.at[side].set(gap)
        newton = old.x - gap / slope
        trusted = (newton > ends[0]) & (newton < ends[1]) & ~(jnp.abs(gap) > 0.5 * jnp.abs(old.gap))
        x = jnp.where(old.n_steps == 0, ends[1], jnp.where(trusted, newton, ends.mean()))
        x = jnp.where(jnp.abs(gap) <= tolerance, old.x, x)
        # FORM may fail at a bound far from the answer. Move that bound inwards and try again.
        again = jnp.isnan(gap) & (old.n_steps < 2) & (jnp.diff(ends)[0] > 0.02 * (box.upper - box.lower)[0])
        nearer = old.x + 0.25 * (ends.mean() - old.x)
        return _State(
            jnp.where(again, nearer, x),
            ends,
            gaps,
            gap,
            jnp.where(again, 0, code),
            old.n_steps + ~again,
            old.n_evals + calls,
        )

    def bracketed(state: _State) -> Array:
        return (state.n_steps < 2) | (jnp.sign(state.gaps[0]) != jnp.sign(state.gaps[1]))

    def unfinished(state: _State) -> Array:
        going = (state.n_steps < max_steps) & (state.code == 0) & box.valid
        return going & bracketed(state) & ~(jnp.abs(state.gap) <= tolerance)

    def search(_: Any, start: Array) -> tuple[Array, Array]:
        ends, nan, count = jnp.concatenate([box.lower, box.upper]), jnp.float64(np.nan), jnp.int64(0)
        first = _State(start, ends, jnp.full(2, nan), nan, jnp.int32(0), count, count)
        end = lax.while_loop(unfinished, advance, lax.stop_gradient(first))
        status = select_status(
            (~box.valid, Status.INVALID_INPUT),
            (jnp.abs(end.gap) <= tolerance, Status.OK),
            (end.code != 0, Status(end.code)),
            (~bracketed(end), Status.NOT_BRACKETED),
            (True, Status.SEARCH_LIMIT),
        )
        # Whole numbers among the extra outputs would break the derivative of custom_root.
        return end.x, jnp.array([status.code, end.n_steps, end.n_evals, end.gap], jnp.float64)

    start = lax.stop_gradient(box.lower[0])
    x, notes = lax.custom_root(
        lambda x: miss(x)[0], start, search, lambda line, y: y / line(1.0), has_aux=True
    )
    code, n_steps, n_evals = notes[:3].astype(jnp.int64)
    known = jnp.where(code == 0, 1.0, jnp.nan)
    beta = known * (target + notes[3])
    return InverseResult(
        special.ndtr(-beta), beta, n_evals, Status(code.astype(jnp.int32)), known * x, n_steps
    )
