"""The arguments that say how long a sampler runs."""

from typing import Any

from jaxrel.model.values import as_count, as_fraction
from jaxrel.numerics.driver import Budget


def read_budget(n: Any, target_cov: Any, *, most: int, first: int, least: int = 1, **settings: Any) -> Budget:
    """A fixed n, or a target COV with n (or else `most`) as its cap."""
    if n is None and target_cov is None:
        raise ValueError("Give n, or target_cov, or both to stop at whichever comes first.")
    if settings.get("chunk") is not None:
        settings["chunk"] = as_count(settings["chunk"], "chunk")
    target = None if target_cov is None else as_fraction(target_cov, "target_cov")
    return Budget(most if n is None else as_count(n, "n", least), target, first, **settings)
