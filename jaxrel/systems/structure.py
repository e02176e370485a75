"""Series, parallel, k-out-of-n and cut-set systems, as limit states that any estimator accepts."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.model.balance import unit_of
from jaxrel.model.interfaces import Composite
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem
from jaxrel.model.values import as_count
from jaxrel.systems.corners import system_design_points
from jaxrel.systems.form import solve_system
from jaxrel.systems.structure_function import Components, Inputs, StructureFunction


class System(StructureFunction, Composite):
    """A limit state made of components. Build one with `series`, `parallel`, `k_out_of_n` or `cut_sets`.

    Called on a sample, it gives the margin of the component that decides whether the system fails.
    """

    def _gradient_cost(self, dimension: int) -> int:
        return max(leaf.g.gradient_cost(dimension) for leaf in self.leaves())

    def _balanced(self, samples: Inputs) -> "System":
        """With each margin in units of its own scatter, or of its size if it has none among these samples."""
        units = tuple(unit_of(jax.vmap(leaf.margins)(samples)) for leaf in self.leaves())
        return dataclasses.replace(self, _units=units)

    def _form(self, problem: Problem, start: Any, max_steps: Any, tolerance: Any) -> Any:
        return solve_system(problem, start, max_steps, tolerance)

    def _multistart(self, space: Any, max_steps: Any) -> Any:
        return system_design_points(space, max_steps)


Parts = Callable[..., Any] | Sequence[Callable[..., Any]] | Mapping[str, Callable[..., Any]]


def series(*components: Parts, over: str | Sequence[str] = ()) -> System:
    """A system that fails if any component does. Use it as the limit state of a `Problem`.

    Args:
        components: limit states or other systems; or one list of them, or one dict by name. A function
            that returns an array gives a component for each element.
        over: array inputs that hold one row for each component. Each function is then written for one
            component, and sees one row of these and the whole of the other inputs. Prefer this for
            many components: FORM then solves them as a batch, each in its own variables.
    """
    return System(*_read_parts(components, over), 1)


def parallel(*components: Parts, over: str | Sequence[str] = ()) -> System:
    """A system that fails only if every component does. The arguments are those of `series`."""
    return System(*_read_parts(components, over), None)


def k_out_of_n(k: int, *components: Parts, over: str | Sequence[str] = ()) -> System:
    """A system that fails if at least k components fail. One that needs j of n to work has k = n - j + 1."""
    return System(*_read_parts(components, over), as_count(k, "k"))


def cut_sets(
    sets: Sequence[Sequence[int | str]], *components: Parts, over: str | Sequence[str] = ()
) -> System:
    """A system that fails if all the components of any one set do.

    A set lists components by their place, from 0, or by their names if they are given as a dict.
    """
    parts, names = _read_parts(components, over)

    def read(member: Any) -> int | str:
        if not isinstance(member, str):
            return as_count(member, "A component's place in a cut set", least=0)
        if member not in (names or ()):
            raise ValueError(
                f"A cut set names {member!r}, which is not among the components' names: {names or 'none'}."
            )
        return member

    def listed(value: Any) -> bool:
        return isinstance(value, list | tuple | set | frozenset | range | np.ndarray) and len(value) > 0

    if not listed(sets) or not all(map(listed, sets)):
        raise ValueError(
            f"sets must be a list of cut sets, none empty, such as [(0, 1), (2,)], not {sets!r}."
        )
    return System(parts, names, 1, tuple(tuple(map(read, own)) for own in sets))


def _read_parts(
    given: Sequence[Any], over: Any
) -> tuple[tuple[Components | System, ...], tuple[str, ...] | None]:
    names = None
    if len(given) == 1 and isinstance(given[0], Mapping):
        names, given = tuple(map(str, given[0])), list(given[0].values())
    elif len(given) == 1 and isinstance(given[0], list | tuple | Iterator):
        given = list(given[0])
    over = (over,) if isinstance(over, str) else over
    if not isinstance(over, list | tuple) or not all(isinstance(name, str) for name in over):
        raise ValueError(f"over must be the name of an input, or a list of names, not {over!r}.")
    if not given:
        raise ValueError("A system needs at least one component.")
    for part in given:
        if isinstance(part, Problem) or not callable(part):
            raise ValueError(
                f"A component must be a limit state function or a system, not {type(part).__name__}. The inputs "
                "of all the components go in one Problem(system, inputs)."
            )
        if over and isinstance(part, System):
            raise ValueError("over applies to functions. Give it to the nested system itself.")
    over = tuple(dict.fromkeys(over))
    return tuple(
        part if isinstance(part, System) else Components(LimitState(part), over) for part in given
    ), names
