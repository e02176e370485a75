"""Optimisation by subset simulation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.model.result import warn_unless_ok
from jaxrel.model.values import as_count, as_fraction
from jaxrel.numerics.memory import require_level_fits
from jaxrel.numerics.random import Stream, check_key
from jaxrel.numerics.tracing import tuned_jit
from jaxrel.optimize.search import Box, Goal, Optimum, verdict

_ACCEPTANCE = 0.4  # the share of accepted moves that the step size is steered to


def subset_minimize(
    f: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    *,
    key: Array,
    constraints: Callable[[Any], Any] | None = None,
    integer: Any = False,
    n: int = 1000,
    level_probability: float = 0.2,
    max_steps: int = 1000,
    tolerance: float = 1e-6,
) -> Optimum:
    """Find a minimum as the rarest event of uniformly random designs (Khan and Tee 2016).

    Each level keeps the best share of its designs, and grows Markov chains from them that may not get worse
    than the worst one kept. Designs rank first by their violation of the constraints and then by `f`.
    It needs no gradient, passes over local minima, and works under jit and vmap. Like any random search it
    can miss a narrow basin: compare a few keys, and raise n with the number of variables.

    Args:
        f: a pure JAX function of one design. NaN counts as worse than any value.
        lower, upper: numbers, arrays or dicts of them. A design has the same form.
        constraints: a function of a design whose values must all be at most 0.
        integer: which variables take whole values: one flag, or flags in the form of the bounds.
        n: new designs in each level.
        level_probability: the share of n that is kept.
        max_steps: the most levels.
        tolerance: stop when the kept designs agree to this share of the bounds' range, or their values to
            its square.
    """
    check_key(key)
    n, share = as_count(n, "n", 10), as_fraction(level_probability, "level_probability")
    chains = max(round(n * share), 4)
    limits = np.int64(as_count(max_steps, "max_steps")), as_fraction(tolerance, "tolerance")
    goal, box = Goal.of(f, constraints), Box.of(lower, upper, integer)
    require_level_fits(n, box.size)
    found = _search(goal, box, key, limits, chains, -(-n // chains))
    return warn_unless_ok(found)


class _Points(NamedTuple):
    unit: Array  # in the unit cube, one to a row
    violation: Array
    value: Array


class _Level(NamedTuple):
    kept: _Points  # the best first
    number: Array
    log_step: Array
    first_spread: Array  # of the values, in the first level whose kept designs were all feasible
    quiet: Array  # levels in a row that met the tolerance


def _propose(stream: Stream, now: Array, kept: Array, step: Array) -> Array:
    """A symmetric move for each chain.

    Half are the papers' component-wise Metropolis steps, on scales over two decades so that some fit a
    single basin while the chains are spread over many. Half follow the difference of two kept designs,
    which runs along valleys and active constraints, and from one basin to the next.
    """
    count, size = now.shape
    kind, decade, rate, first, second = stream.fold(0).uniforms((5, count, 1))
    lots = stream.fold(1).uniforms(now.shape)
    moved = (lots < rate) | (lots == lots.min(axis=1, keepdims=True))
    local = jnp.where(moved, stream.fold(2).normals(now.shape), 0.0) * kept.std(axis=0)
    pair = [kept[(lot[:, 0] * count).astype(jnp.int32)] for lot in (first, second)]
    scale = step * jnp.exp(np.log(100.0) * (decade - 0.75))
    move = jnp.where(
        kind < 0.5, scale * local, jnp.where(kind < 0.6, 1.0, scale / np.sqrt(size)) * (pair[0] - pair[1])
    )
    # A component that leaves the box has density 0 there, and stays where it was.
    return jnp.where((now + move >= 0) & (now + move <= 1), now + move, now)


@functools.partial(tuned_jit, static_argnums=(4, 5))
def _search(goal: Goal, box: Box, key: Array, limits: tuple[Any, Any], chains: int, length: int) -> Optimum:
    max_steps, tolerance = limits
    source = Stream.from_key(key)

    def descend(level: _Level) -> _Level:
        kept, fresh = level.kept, level.number == 0

        def advance(now: Array, index: Array) -> tuple[Array, tuple[_Points, Array]]:
            stream = source.fold(level.number * length + index)
            moved = _propose(stream, now, kept.unit, jnp.exp(level.log_step))
            unit = jnp.where(fresh, stream.fold(3).uniforms(now.shape), moved)
            violation, value = jax.vmap(goal.score)(box.design(unit))
            tied = (violation == kept.violation[-1]) & (value <= kept.value[-1])
            accepted = ((violation < kept.violation[-1]) | tied) & jnp.any(unit != now, axis=1)
            return jnp.where(accepted[:, None], unit, now), (_Points(unit, violation, value), accepted)

        tried, accepted = lax.scan(advance, kept.unit, jnp.arange(length))[1]
        # New designs come first, so that on a plateau they displace the old and the chains keep moving.
        pool = jax.tree.map(
            lambda new, old: jnp.concatenate([new.reshape(-1, *old.shape[1:]), old]), tried, kept
        )
        repeat = jnp.concatenate([~accepted.ravel(), jnp.full(chains, fresh)])
        order = jnp.lexsort((pool.value, pool.violation, repeat))[:chains]
        best = jax.tree.map(lambda leaf: leaf[order], pool)

        feasible = best.violation[-1] == 0
        ranked = jnp.where(feasible, best.value, best.violation)
        spread = ranked[-1] - ranked[0]
        first = jnp.where(feasible & ~jnp.isfinite(level.first_spread), spread, level.first_spread)
        width = jnp.ptp(box.flat(best.unit), axis=0)
        floor = 1e-14 * jnp.abs(ranked[0]) + jnp.where(jnp.isfinite(first), tolerance**2 * first, 0.0)
        settled = jnp.all(width <= tolerance * (box.upper - box.lower)) | (spread <= floor)
        log_step = jnp.clip(
            level.log_step + jnp.where(fresh, 0.0, 2 * (accepted.mean() - _ACCEPTANCE)), -4.0, 1.0
        )
        return _Level(best, level.number + 1, log_step, first, jnp.where(settled, level.quiet + 1, 0))

    def unfinished(level: _Level) -> Array:
        hopeless = (level.number >= 20) & ~jnp.isfinite(level.kept.value[0] + level.kept.violation[0])
        return (level.number < max_steps) & (level.quiet < 2) & ~hopeless

    nothing = jnp.full(chains, jnp.inf)
    start = _Points(jnp.full((chains, box.size), 0.5), nothing, nothing)
    count = jnp.int64(0)
    end = lax.while_loop(
        unfinished, descend, _Level(start, count, jnp.float64(0), jnp.float64(np.inf), count)
    )
    unit, violation, value = (leaf[0] for leaf in end.kept)
    status = verdict(box.valid, violation, value, end.quiet >= 2)
    value = jnp.where(jnp.isinf(violation) | ~box.valid, jnp.nan, value)
    return Optimum(box.design(unit), value, violation, end.number * chains * length, end.number, status)
