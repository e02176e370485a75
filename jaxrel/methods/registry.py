"""The estimators by name, for whatever lets its user choose one."""

from collections.abc import Callable
from typing import Any

from jaxrel.methods.cross_entropy import cross_entropy
from jaxrel.methods.directional import directional_sampling
from jaxrel.methods.estimate import estimate
from jaxrel.methods.form import form
from jaxrel.methods.importance import importance_sampling
from jaxrel.methods.line import line_sampling
from jaxrel.methods.monte_carlo import monte_carlo
from jaxrel.methods.sorm import sorm
from jaxrel.methods.subset import subset_simulation
from jaxrel.model.values import check_choice

ESTIMATORS: dict[str, Callable[..., Any]] = {
    "form": form,
    "sorm": sorm,
    "monte-carlo": monte_carlo,
    "importance-sampling": importance_sampling,
    "line-sampling": line_sampling,
    "directional-sampling": directional_sampling,
    "cross-entropy": cross_entropy,
    "subset-simulation": subset_simulation,
    "estimate": estimate,
}


def find_estimator(
    choice: Any, what: str, known: dict[str, Callable[..., Any]] = ESTIMATORS
) -> tuple[str, Callable[..., Any]]:
    """The name and the function of an estimator that is given by either. A name may have underscores.

    Args:
        what: the argument that `choice` was given as, for an error.
        known: the estimators, with any that the caller adds.
    """
    if callable(choice):
        names = (name for name, function in known.items() if function is choice)
        return next(names, getattr(choice, "__name__", "the estimator")), choice
    name = choice.replace("_", "-") if isinstance(choice, str) else choice
    check_choice(name, what, tuple(known))
    return name, known[name]
