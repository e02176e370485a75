"""The FORM indices of a design, as the searches over designs need them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.methods._search.region_check import keeps_sign
from jaxrel.methods.form import form
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.model.status import Status

_REACH = 8.0  # standard deviations
_TOLERANCE = 1e-8  # of each FORM solve, well below what a search resolves


def indices(problem_of: Callable[[Any], Any], x: Any) -> tuple[Array, Array, Array]:
    """beta and FORM's status code for every limit state of a design, and the calls of g.

    Where there is no design point, beta is -inf if the medians fail, and +inf if no probe far around them
    does, so that a search can cross such designs. Its derivative is then meaningless.
    """
    made = problem_of(x)
    problems = made if isinstance(made, list | tuple) else [made]
    if not problems or not all(isinstance(problem, Problem) for problem in problems):
        raise ValueError(f"problem must return a Problem, or a list of them, not {type(made).__name__}.")
    betas, codes, calls = [], [], jnp.int64(0)
    for problem in problems:
        found, space = form(problem, tolerance=_TOLERANCE), Space.of(lax.stop_gradient(problem))
        lost = found.status == Status.NO_DESIGN_POINT
        safe, kept, probed = keeps_sign(space.margin, space.size, lost, _REACH)
        betas.append(jnp.where(lost & ~safe, -jnp.inf, jnp.where(kept, jnp.inf, found.beta)).ravel())
        codes.append(found.status.code.ravel())
        calls += found.n_evals.sum() + probed
    return jnp.concatenate(betas), jnp.concatenate(codes), calls


def check_callable(value: Any, what: str) -> None:
    if not callable(value):
        raise ValueError(f"{what} must be a function of the design, not {type(value).__name__}.")
