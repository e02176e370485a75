"""Calling a user's limit state, and explaining what is wrong with it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.model.compiled import Compiled
from jaxrel.model.draws import refuse_draws
from jaxrel.model.interfaces import CountsCalls
from jaxrel.model.versions import Program, Trace
from jaxrel.numerics.derivatives import in_either_mode

_NOT_JAX = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


@jax.tree_util.register_pytree_node_class
class _Inputs(dict[str, Array]):
    """What g receives. A black box asks it for the inputs' spreads, to size its finite differences."""

    spreads: Callable[[], Mapping[str, Array]] = dict

    def tree_flatten(self) -> tuple[Any, tuple[str, ...]]:
        return self.values(), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> Self:
        return cls(zip(names, values, strict=True))


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


@jax.tree_util.register_pytree_node_class
class LimitState(Compiled):
    """Calls g, and explains what is wrong with it."""

    def __call__(self, x: Mapping[str, Array], spreads: Callable[[], Mapping[str, Array]] = dict) -> Array:
        inputs = _Inputs(x)
        inputs.spreads = spreads
        with self._watched(inputs) as program:
            if program is not None and program.lacks_a_mode:
                return in_either_mode(lambda: self._apply(inputs))
            return self._apply(inputs)

    def _examine(self, trace: Callable[[], Trace]) -> Program:
        return refuse_draws(trace, self.function)

    def _apply(self, x: Any) -> Array:
        try:
            value = self.function(x)
        except KeyError as error:
            if not error.args or not isinstance(error.args[0], str | int) or error.args[0] in x:
                raise
            raise ValueError(
                f"The limit state asks for {error.args[0]!r}, which is not among the inputs: {', '.join(x)}."
            ) from error
        except _NOT_JAX as error:
            raise ValueError(
                "The limit state must be a pure JAX function: use jax.numpy for NumPy and math, and jnp.where, "
                "jnp.minimum or jnp.maximum for if, min and max. Or wrap it in jaxrel.black_box."
            ) from error
        except TypeError as error:
            if _takes_one_argument(self.function):
                raise
            raise ValueError(
                'The limit state must take one dict of inputs, as in lambda x: x["R"] - x["S"].'
            ) from error
        if value is None or isinstance(value, Mapping | str):
            raise ValueError(f"The limit state must return a number or an array, not {type(value).__name__}.")
        margin = jnp.asarray(value)
        if margin.dtype.kind in "bc" or margin.size == 0:
            raise ValueError(
                f"The limit state returned {margin.dtype} of shape {margin.shape}. It must return a real margin, "
                "such as resistance minus load, with failure at g <= 0."
            )
        return margin.astype(jnp.float64)

    def gradient_cost(self, dimension: int) -> int:
        """The calls of g that one value with its gradient is counted as."""
        return self.function._gradient_cost(dimension) if isinstance(self.function, CountsCalls) else 1
