"""Why a result can or cannot be trusted, in a form that batches under vmap."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.numerics.host import (
    xp,
)
from jaxrel.numerics.tracing import has_tracers

# A status's code is its place here, so new ones go at the end.
_MESSAGES = {
    "OK": "ok",
    "INVALID_INPUT": "a traced parameter or correlation is invalid, such as a negative std; build the problem "
    "outside jit or vmap to get an error that names it",
    "NAN_IN_LIMIT_STATE": "the limit state returned NaN; guard its square roots, logarithms and powers, or "
    "bound its inputs",
    "STEP_LIMIT": "the step limit was reached before convergence; raise max_steps, or use estimate",
    "NO_DESIGN_POINT": "no design point was found, and g may never change sign; check the limit state, or use "
    "estimate",
    "NOT_CONVERGED": "the search stalled without converging, as at a kink or on a noisy limit state; use "
    "estimate or subset_simulation",
    "WRONG_DESIGN_POINT": "the point found failed its check: g changes sign nearer the origin, as with a second "
    "region or a step in g, or does not change sign there; use design_points or estimate",
    "NO_FAILURES": "no sample failed, so only the interval's upper end is known; raise n, or use estimate",
    "BUDGET_SPENT": "the budget of samples was spent before the target COV was reached; raise it, or use a "
    "rare-event method",
    "DEGENERATE_WEIGHTS": "a few samples carry nearly all the weight, so pf and its COV are unreliable; raise n, "
    "improve the density, or use estimate",
    "LEVEL_LIMIT": "the last level did not reach failure; raise max_levels, or check that g can reach 0",
    "PLATEAU": "g is flat where the samples are, so they cannot be led towards failure; raise n, or give g a slope",
    "TOO_FEW_SAMPLES": "too few independent samples reached failure for the COV to be trusted; raise n",
    "CURVATURE": "the surface is too curved for this approximation; use estimate or subset_simulation",
    "METHODS_DISAGREE": "two independent methods disagree by more than their errors allow; raise the budget, and "
    "look for a failure region that one of them misses",
    "SEVERAL_REGIONS": "g also fails in another direction, which this method samples poorly; use estimate, or "
    "importance_sampling at all design_points",
    "NO_DIRECTION": "the lines' direction is zero or NaN, as where g is flat at the origin; choose another direction",
    "NO_VALUE": "the objective or a constraint was NaN or infinite at every design tried; check them, and the bounds",
    "NOT_FEASIBLE": "no design was found that meets the constraints, and x misses them least; widen the bounds, or "
    "relax the constraints",
    "SEARCH_LIMIT": "the search had not settled when it stopped; raise max_steps or the tolerance, and look for a "
    "jump in the functions",
    "NOT_BRACKETED": "the index is on the same side of the target at both bounds; widen them",
    "FALSE_GRADIENT": "g changes in a way that its gradient does not show, as with a bisection, a look-up table, "
    "rounding, stop_gradient or a discrete input; use estimate, or give g a true slope with lax.custom_root or "
    "jnp.interp",
    "ILL_CONDITIONED": "two components are correlated so nearly 1 or -1 that pf cannot be resolved; set them "
    "further apart, as with a longer time step",
    "NOISY_LIMIT_STATE": "g is too noisy or too rough for its curvatures to be measured; let the solver return more "
    "digits, or use line_sampling",
    "NEEDS_DOUBLE_PRECISION": "float32 changes the outcome of too many samples, as with a small difference of large "
    'numbers, an overflow or an underflow; use precision="double", or rescale g and its inputs',
}
_NAMES = tuple(_MESSAGES)


class ReliabilityWarning(RuntimeWarning):
    """An untraced call returned a result that is not ok, or a problem may not be the one that was meant."""


def warn(message: str) -> None:
    """Give a `ReliabilityWarning` at the user's own line."""
    libraries = tuple(str(Path(module.__file__ or "").parent) + os.sep for module in (jax, eqx))
    own = str(Path(__file__).parents[1]) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith((own, *libraries)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For a caller that reports the statuses of its results itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        yield


class Status(eqx.Module):
    """One status, or an array of them. Compare with `Status.OK` and the like; print it for the remedy."""

    code: Any

    OK: ClassVar["Status"]
    INVALID_INPUT: ClassVar["Status"]
    NAN_IN_LIMIT_STATE: ClassVar["Status"]
    STEP_LIMIT: ClassVar["Status"]
    NO_DESIGN_POINT: ClassVar["Status"]
    NOT_CONVERGED: ClassVar["Status"]
    WRONG_DESIGN_POINT: ClassVar["Status"]
    NO_FAILURES: ClassVar["Status"]
    BUDGET_SPENT: ClassVar["Status"]
    DEGENERATE_WEIGHTS: ClassVar["Status"]
    LEVEL_LIMIT: ClassVar["Status"]
    PLATEAU: ClassVar["Status"]
    TOO_FEW_SAMPLES: ClassVar["Status"]
    CURVATURE: ClassVar["Status"]
    METHODS_DISAGREE: ClassVar["Status"]
    SEVERAL_REGIONS: ClassVar["Status"]
    NO_DIRECTION: ClassVar["Status"]
    NO_VALUE: ClassVar["Status"]
    NOT_FEASIBLE: ClassVar["Status"]
    SEARCH_LIMIT: ClassVar["Status"]
    NOT_BRACKETED: ClassVar["Status"]
    FALSE_GRADIENT: ClassVar["Status"]
    ILL_CONDITIONED: ClassVar["Status"]
    NOISY_LIMIT_STATE: ClassVar["Status"]
    NEEDS_DOUBLE_PRECISION: ClassVar["Status"]

    def __eq__(self, other: object) -> Any:
        return self.code == other.code if isinstance(other, Status) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return self.code != other.code if isinstance(other, Status) else NotImplemented

    def __hash__(self) -> int:
        return hash(int(self.code))

    def __getitem__(self, index: Any) -> "Status":
        return Status(np.asarray(self.code)[index] if not has_tracers(self) else self.code[index])

    @property
    def name(self) -> Any:
        """A word such as "STEP_LIMIT", or an array of them."""
        return np.array(_NAMES, dtype=object)[np.asarray(self.code)]

    @property
    def message(self) -> Any:
        """What happened and what to try, or an array of such texts."""
        return np.array(list(_MESSAGES.values()), dtype=object)[np.asarray(self.code)]

    def __str__(self) -> str:
        if has_tracers(self):
            return "traced"
        if np.ndim(self.code) == 0:
            return str(self.message)
        codes, counts = np.unique(self.code, return_counts=True)
        total = counts.sum()
        return "; ".join(f"{n} of {total}: {Status(code)}" for code, n in zip(codes, counts, strict=True))

    def __repr__(self) -> str:
        return (
            f"Status.{self.name}" if not has_tracers(self) and np.ndim(self.code) == 0 else f"Status({self})"
        )


for _code, _name in enumerate(_NAMES):
    setattr(Status, _name, Status(np.int32(_code)))


def select_status(*cases: tuple[ArrayLike, Status]) -> Status:
    """The status of the first case whose condition holds, elementwise, or OK."""
    code: Array = xp.int32(0)
    for condition, status in reversed(cases):
        code = xp.where(condition, status.code, code)
    return Status(code)
