"""The fuzzy response of a function: its least and greatest value inside each cut of the inputs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.fuzzy import boxes
from jaxrel.fuzzy.arithmetic import enclose
from jaxrel.fuzzy.cuts import AlphaCuts, read_levels
from jaxrel.methods._search.hlrf import directions
from jaxrel.model.compiled import Compiled
from jaxrel.model.distributions import Distribution
from jaxrel.model.result import ByName, Outcome, show, warn_unless_ok
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, as_numbers, check_choice
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.precision import require_x64

METHODS = ("search", "corners", "dsw")
MOST_CORNERS = 2**16
_MOST_STEPS = 400


class Effort(NamedTuple):
    """How hard the search looks in each cut."""

    points: int
    starts: int = 4
    tolerance: float = 1e-7


class FuzzyResponse(AlphaCuts, Outcome):
    """The cuts of a response, with a status for each of its elements."""

    n_evals: Any
    status: Status

    _title: ClassVar[str] = "Fuzzy response"

    def __init__(self, alpha: Any, lower: Any, upper: Any, n_evals: Any, status: Status) -> None:
        super().__init__(alpha, lower, upper)
        self.n_evals, self.status = n_evals, status

    def _lines(self) -> list[str]:
        return [*super()._lines(), f"calls  {show(self.n_evals, ',')}", f"status {self.status}"]


def propagate(
    f: Callable[[dict[str, Any]], Any],
    inputs: Mapping[str, Any],
    *,
    levels: Any = 11,
    method: str = "search",
    points: int = 512,
) -> FuzzyResponse:
    """The membership of f's value, by the extension principle. It works under jit, vmap and grad.

    Args:
        f: a pure JAX function of a dict by input name, which returns a number or an array.
        inputs: fuzzy numbers, intervals and fixed numbers by name.
        levels: how many evenly spaced levels from 0 to 1, or a list of them.
        method: "search" finds the extremes inside each cut. For comparison, "corners" tries only its corners,
            which is too narrow unless f is monotone; and "dsw" is the interval arithmetic of Dong, Shah and
            Wong (1985), which is too wide where an input occurs twice.
        points: spread over each cut, from the best of which the search climbs. A peak that is narrow
            beside their spacing can be missed.
    """
    check_choice(method, "method", METHODS)
    if not callable(f):
        raise ValueError(f"f must be a function of one dict of inputs, not {f!r}.")
    effort, alpha = Effort(read_points(points)), tuple(read_levels(levels).tolist())
    return warn_unless_ok(
        _respond(Compiled(f), read_inputs(inputs), alpha=alpha, method=method, effort=effort)
    )


def read_points(points: Any) -> int:
    count = as_count(points, "points", least=4)
    if count > 8192:
        raise ValueError(f"points must be at most 8,192, not {count:,}.")
    return count


def read_inputs(inputs: Any) -> ByName:
    require_x64()
    if not isinstance(inputs, Mapping):
        raise ValueError(f"inputs must be a dict of fuzzy and fixed numbers by name, not {inputs!r}.")
    if random := [str(name) for name, value in inputs.items() if isinstance(value, Distribution)]:
        raise ValueError(
            f"The input {', '.join(random)} is random. Give a value such as its mean, or call fuzzy_reliability."
        )
    values = ByName({name: as_numbers(value, f"The input {name!r}") for name, value in inputs.items()})
    if not boxes.fuzzy_parts(values):
        raise ValueError("None of the inputs is fuzzy: give at least one FuzzyNumber or Interval.")
    return values


@jax.jit  # so that f is traced once
def _values(f: Compiled, inputs: ByName, point: Array) -> Array:
    try:
        value = f(boxes.crisp(inputs, point))
    except KeyError as error:
        raise ValueError(
            f"f asks for {error}, which is not among the inputs: {', '.join(inputs)}."
        ) from error
    if value is None or isinstance(value, Mapping | str):
        raise ValueError(f"f must return a number or an array, not {type(value).__name__}.")
    return jnp.asarray(value, jnp.float64)


def respond(
    f: Compiled, inputs: ByName, *, alpha: tuple[float, ...], method: str, effort: Effort
) -> FuzzyResponse:
    """`propagate` without its checks and its warning."""
    low, high = boxes.boxes(inputs, np.array(alpha))
    shape = jax.eval_shape(functools.partial(_values, f, inputs), low[0]).shape

    def flat(point: Array) -> Array:
        return _values(f, inputs, point).ravel()

    settled: Any = True
    unit: Any
    if method == "dsw":
        lower, upper = jax.vmap(functools.partial(enclose, flat))(low, high)
        n_evals: Any = len(alpha)
    elif method == "corners":
        unit = all_corners(low.shape[1])
        values = jax.vmap(jax.vmap(flat))(boxes.place(low[:, None], high[:, None], unit))
        lower, upper, n_evals = values.min(axis=1), values.max(axis=1), len(alpha) * len(unit)
    else:
        still, given = lax.stop_gradient((f, inputs))
        unit, has_nan, settled, n_evals = _search(
            lambda point: _values(still, given, point).ravel(),
            *lax.stop_gradient((low, high)),
            effort,
        )
        # At an extreme only f's own change counts (Danskin 1967), so the search needs no derivative.
        values = jnp.vectorize(flat, signature="(k)->(m)")(
            boxes.place(low[:, None, None], high[:, None, None], unit)
        )
        own = jnp.diagonal(values, axis1=2, axis2=3) * jnp.where(has_nan, jnp.nan, 1.0)[:, None]
        lower, upper, settled = own[:, 0], own[:, 1], settled.reshape(shape)
    lower, upper = -_nested(-lower), _nested(upper)
    valid = jnp.all(low <= high) & jnp.all(low[:-1] <= low[1:]) & jnp.all(high[:-1] >= high[1:])
    status = select_status(
        (~valid, Status.INVALID_INPUT),
        ((jnp.isnan(lower) | jnp.isnan(upper)).any(axis=0).reshape(shape), Status.NAN_IN_LIMIT_STATE),
        (jnp.logical_not(settled), Status.SEARCH_LIMIT),
    )
    lower, upper = (jnp.where(valid, ends, jnp.nan).T.reshape(*shape, -1) for ends in (lower, upper))
    return FuzzyResponse(alpha, lower, upper, jnp.asarray(n_evals), status)


_respond = lazy_jit(respond)


def all_corners(dimension: int) -> np.ndarray:
    if 2**dimension > MOST_CORNERS:
        raise ValueError(f"{dimension} fuzzy elements have too many corners to try. Use the default search.")
    return boxes.corners(dimension, MOST_CORNERS)


def _nested(upper: Array) -> Array:
    """Each level's greatest value, levels first, counting the cuts within it. NaN spreads outwards."""
    within = np.triu(np.ones((len(upper),) * 2, bool))[:, :, None]
    best = jnp.argmax(jnp.where(within, lax.stop_gradient(upper), -jnp.inf), axis=1)
    return jnp.take_along_axis(upper, jnp.maximum(best, np.arange(len(upper))[:, None]), axis=0)


class _Climb(NamedTuple):
    """Climbers by level, side, element of f and start."""

    unit: Array
    height: Array
    step: Array
    path: Array
    """The recent moves, fading. It comes to point along a ridge."""
    has_nan: Array
    turn: Array


def _search(f: Callable[[Array], Array], low: Array, high: Array, effort: Effort) -> tuple[Array, ...]:
    """The extremes in the unit cube, by level, side and element; NaN seen; whether settled; and the calls."""
    size = low.shape[1]
    design = np.unique(np.vstack([boxes.corners(size, 1024), boxes.scatter(effort.points, size)]), axis=0)
    many = jnp.vectorize(f, signature="(k)->(m)")
    sign = np.array([-1.0, 1.0])[:, None, None]
    first = jnp.moveaxis(many(boxes.place(low[:, None], high[:, None], design)), 1, 2)
    heights = jnp.where(jnp.isnan(first)[:, None], -jnp.inf, sign * first[:, None])
    if effort.starts > 1:
        peaks = jnp.where(heights >= heights[..., boxes.neighbours(design)].max(axis=-1), heights, -jnp.inf)
        chosen = lax.top_k(peaks, min(effort.starts, len(design)))[1]
    else:
        chosen = jnp.argmax(heights, axis=-1, keepdims=True)
    axes = np.vstack([np.eye(size), -np.eye(size)])
    # Other directions, in turn, get along a kink that no axis can.
    slanted = directions(size, 2 * (size + 61))[size : size + 61] if size > 1 else np.zeros((0, 1))
    picks = np.eye(first.shape[1], dtype=bool)[:, None, None, :]
    extra = 4 * (size > 1)

    def advance(now: _Climb) -> _Climb:
        turning = jnp.asarray(slanted)[(now.turn + 15 * np.arange(extra)) * 7 % 61] if extra else slanted
        moves = now.step[..., None, None] * jnp.concatenate([axes, turning, -turning])
        along = now.path[..., None, :] * np.array([[0.1], [0.5], [2.0]])
        tried = jnp.clip(now.unit[..., None, :] + jnp.concatenate([moves, along], axis=-2), 0.0, 1.0)
        bottom, top = (end[:, None, None, None, None] for end in (low, high))
        values = jnp.where(picks, many(boxes.place(bottom, top, tried)), 0.0).sum(axis=-1)
        height = jnp.where(jnp.isnan(values), -jnp.inf, sign[..., None] * values)
        best = jnp.argmax(height, axis=-1)
        better = height.max(axis=-1) > now.height + 1e-14 * jnp.abs(jnp.nan_to_num(now.height))
        unit = jnp.take_along_axis(tried, best[..., None, None], axis=-2)[..., 0, :]
        unit = jnp.where(better[..., None], unit, now.unit)
        return _Climb(
            unit,
            jnp.where(better, height.max(axis=-1), now.height),
            jnp.minimum(now.step * jnp.where(better, 1.5, 0.35), 0.5),
            0.8 * now.path + unit - now.unit,
            now.has_nan | jnp.isnan(values).any(axis=(1, 3, 4)),
            now.turn + 1,
        )

    unit = jnp.asarray(design)[chosen]
    step = jnp.full(chosen.shape, min(0.25, len(design) ** (-1 / size)))
    height = jnp.take_along_axis(heights, chosen, axis=-1)
    start = _Climb(unit, height, step, 0 * unit, jnp.isnan(first).any(axis=-1), jnp.int64(0))
    end = lax.while_loop(
        lambda s: jnp.any(s.step > effort.tolerance) & (s.turn < _MOST_STEPS), advance, start
    )
    winner = jnp.argmax(end.height, axis=-1, keepdims=True)
    slow = jnp.take_along_axis(end.step, winner, axis=-1) > max(effort.tolerance, 1e-4)
    n_evals = len(low) * len(design) + chosen.size * end.turn * (2 * size + 2 * extra + 3) + winner.size
    unit = jnp.take_along_axis(end.unit, winner[..., None], axis=-2)[..., 0, :]
    return unit, end.has_nan, ~slow.any(axis=(0, 1, 3)), n_evals
