"""A limit state with its inputs."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax

from jaxrel.model.correlation import Correlation, read_correlation, warn_if_reordered
from jaxrel.model.distributions import Distribution
from jaxrel.model.limit_state import LimitState
from jaxrel.model.nataf import check_correlation
from jaxrel.model.outer_state import look_again
from jaxrel.model.result import ByName
from jaxrel.model.values import as_numbers, holds_imprecise, is_imprecise
from jaxrel.numerics.precision import require_x64
from jaxrel.numerics.tracing import has_tracers


class Problem(eqx.Module):
    """A limit state `g` and the inputs it reads. Failure is g <= 0.

    Args:
        g: a pure JAX function of one sample, a dict by input name. It returns a number, or an array with
            one margin for each mode or year.
        inputs: by name, a distribution, a fixed number or array, or a fuzzy number. Numbers that change
            between calls belong here, where they cause no compilation.
        correlation: Pearson's, in physical space. A dict by pairs: `("R", "S")`; `(("x", 0), ("x", 1))` for
            elements; `("x", "x")` for one value or a matrix within an array. Two arrays are paired element by
            element. `{("R", "G", "Q"): matrix}` names the rows of a matrix, and a pandas frame is read by its
            labels. A bare matrix covers all the random elements in order.
        normal_correlation: the same, but between the underlying normals.
    """

    _limit_state: LimitState
    inputs: ByName
    _correlation: Correlation | None

    def __init__(
        self,
        g: Callable[[dict[str, Any]], Any],
        inputs: Mapping[str, Any],
        correlation: Any = None,
        *,
        normal_correlation: Any = None,
    ) -> None:
        require_x64()
        if not callable(g):
            raise ValueError(f"The limit state must be a function of one dict of inputs, not {g!r}.")
        if not isinstance(inputs, Mapping) or not inputs:
            raise ValueError(f"inputs must be a dict of distributions and numbers by name, not {inputs!r}.")
        if correlation is not None and normal_correlation is not None:
            raise ValueError("Give correlation or normal_correlation, not both.")
        self._limit_state = LimitState(g)
        self.inputs = ByName({name: _read_input(name, value) for name, value in inputs.items()})
        given = correlation if normal_correlation is None else normal_correlation
        if given is None:
            self._correlation = None
            return
        shapes = {
            name: _shape(value) for name, value in self.inputs.items() if isinstance(value, Distribution)
        }
        self._correlation = read_correlation(given, shapes, in_normal_space=normal_correlation is not None)
        if self._correlation is not None:
            warn_if_reordered(given, self._correlation, self.inputs)
            parts = [self.inputs[name] for name in self._correlation.names], self._correlation
            if not (has_tracers(parts) or holds_imprecise(parts)):
                check_correlation(*parts)

    @property
    def g(self) -> Callable[[dict[str, Any]], Any]:
        return self._limit_state.function

    def with_inputs(self, inputs: Mapping[str, Any]) -> "Problem":
        """A copy with some inputs changed."""
        for name in inputs:
            if name not in self.inputs:
                raise ValueError(f"{name!r} is not among the inputs: {', '.join(self.inputs)}.")
        return Problem(self.g, {**self.inputs, **inputs}, self._correlation)

    def with_limit_state(self, g: Callable[[dict[str, Any]], Any]) -> "Problem":
        """The same inputs under another limit state."""
        return Problem(g, self.inputs, self._correlation)

    def __repr__(self) -> str:
        rows = "".join(f"\n  {name}: {value}" for name, value in self.inputs.items())
        if self._correlation is not None:
            rows += f"\n  correlated: {', '.join(self._correlation.names)}"
        return f"Problem({getattr(self.g, '__name__', type(self.g).__name__)}){rows}"


def _read_input(name: Any, value: Any) -> Any:
    if not isinstance(name, str):
        raise ValueError(f"Inputs are named by strings, not by {name!r}.")
    if isinstance(value, Distribution):
        return value
    if hasattr(value, "ppf") or hasattr(value, "computeQuantile") or isinstance(value, type):
        raise ValueError(
            f"The input {name!r} must be a jaxrel distribution such as Normal(mean=0, std=1), not {value!r}."
        )
    return as_numbers(value, f"The input {name!r}, if it is no distribution,")


def _shape(distribution: Distribution) -> tuple[int, ...]:
    if not holds_imprecise(distribution):
        return distribution.batch_shape
    crisp = jax.tree.map(lambda part: jax.tree.leaves(part)[0], distribution, is_leaf=is_imprecise)
    return crisp.batch_shape


def check_problem(problem: Any) -> None:
    """What every crisp estimator requires of its first argument."""
    require_x64()
    look_again()
    if not isinstance(problem, Problem):
        raise ValueError(f"The first argument must be a Problem(g, inputs), not {type(problem).__name__}.")


def check_crisp(problem: Problem) -> None:
    fuzzy = [name for name, value in problem.inputs.items() if holds_imprecise(value)]
    if fuzzy:
        raise ValueError(
            f"The input {', '.join(fuzzy)} is fuzzy, so pf is not one number. Call "
            "fuzzy_reliability(problem, key=...) for its bounds, or give a crisp value."
        )
    if not any(isinstance(value, Distribution) for value in problem.inputs.values()):
        raise ValueError(
            f"None of the inputs {', '.join(problem.inputs)} is random: give at least one distribution."
        )
