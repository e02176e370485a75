"""Design for the expected values of fuzzy responses (Ebenuwa 2018, chapter 5)."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.fuzzy import boxes
from jaxrel.fuzzy.cuts import read_levels
from jaxrel.fuzzy.propagation import Effort, read_inputs, read_points, respond
from jaxrel.model.compiled import Compiled
from jaxrel.model.result import ByName, warn_unless_ok
from jaxrel.model.values import as_fraction
from jaxrel.numerics.progress import Progress
from jaxrel.optimize.attainment import Aims, flat_values
from jaxrel.optimize.pareto import ParetoSet, search
from jaxrel.optimize.search import Box

Responses = Callable[[Any, dict[str, Any]], Any]


def _both(f: Compiled, constraints: Compiled | None, design: Any, x: dict[str, Any]) -> Array:
    limits = [] if constraints is None else constraints(design, x)
    return jnp.concatenate([flat_values(f(design, x), "f"), flat_values(limits, "constraints")])


class _Expected(eqx.Module):
    """The crisp objectives and constraints of one design."""

    f: Compiled
    constraints: Compiled | None
    inputs: ByName
    alpha: tuple[float, ...] = eqx.field(static=True)
    effort: Effort = eqx.field(static=True)
    credibility: float | None = eqx.field(static=True)

    def __call__(self, design: Any) -> tuple[Array, Array]:
        both = jax.tree_util.Partial(_both, self.f, self.constraints, design)
        response = respond(Compiled(both), self.inputs, alpha=self.alpha, method="search", effort=self.effort)
        some = boxes.crisp(self.inputs, boxes.boxes(self.inputs, response.alpha)[0][0])
        count = _both(self.f, None, design, some).size
        expected = response.expected_value()
        limits = expected if self.credibility is None else response.quantile(self.credibility)
        return expected[:count], limits[count:]


def fuzzy_design(
    f: Responses,
    lower: Any,
    upper: Any,
    inputs: Mapping[str, Any],
    *,
    key: Array,
    constraints: Responses | None = None,
    credibility: float | None = None,
    levels: Any = 11,
    points: int = 32,
    method: str = "hybrid",
    n: int = 50,
    max_steps: int = 500,
    progress: bool | Progress = False,
) -> ParetoSet:
    """The Pareto front of the expected values of several fuzzy responses, all to be minimised.

    One call in the result's count is one design, with the search for its extremes in every cut.

    Args:
        f: `f(design, x)` returns the responses, for a design and a dict of crisp values of the inputs.
        lower, upper: the bounds of a design: numbers, arrays or dicts of them.
        inputs: fuzzy numbers, intervals and fixed numbers by name.
        constraints: like f, and met where at most 0.
        credibility: with which each constraint must hold; 1 means for every possible input. If it is not
            given, their expected values count.
        levels, points: as for `propagate`, but the search climbs only from the best point of each cut.
        method, n, max_steps, progress: as for `pareto_search`.
    """
    if not callable(f) or not (constraints is None or callable(constraints)):
        raise ValueError(
            "f, and constraints if given, must each be one function of a design and a dict of inputs."
        )
    if credibility is not None:
        credibility = min(as_fraction(credibility, "credibility", 1 + 1e-12), 1.0)
        if constraints is None:
            raise ValueError("credibility applies to constraints, and none are given.")
    alpha = read_levels(levels)
    if alpha[0] != 0 or alpha[-1] != 1:
        raise ValueError("An expected value needs levels from 0 to 1.")
    effort = Effort(read_points(points), starts=1, tolerance=1e-4)
    limits = None if constraints is None else Compiled(constraints)
    expected = _Expected(Compiled(f), limits, read_inputs(inputs), tuple(alpha.tolist()), effort, credibility)
    aims = Aims(Compiled(expected), Box.of(lower, upper))
    return warn_unless_ok(search(aims, key, method, n, max_steps, progress))
