"""What a limit state may offer the estimators beyond its values. Layers above this one implement these."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

from jax import Array


class CountsCalls(abc.ABC):
    """A limit state whose gradient may take more than one call, as that of a black box does."""

    @abc.abstractmethod
    def _gradient_cost(self, dimension: int) -> int:
        """The calls that one value with its gradient takes, for so many random elements."""


class Composite(CountsCalls):
    """A limit state made of components, which knows better ways to solve itself. `systems` has the only one."""

    @abc.abstractmethod
    def _balanced(self, samples: Mapping[str, Array]) -> Callable[[Mapping[str, Array]], Array]:
        """The same failure domain, with each component's margin in a unit that suits these samples of the inputs."""

    @abc.abstractmethod
    def _form(self, problem: Any, start: Any, max_steps: Any, tolerance: Any) -> Any:
        """The `FormResult` of a `Problem` whose limit state this is."""

    @abc.abstractmethod
    def _multistart(self, space: Any, max_steps: Any) -> Any:
        """The `Multistart`, or list of design points, of a `Space` whose limit state this is."""
