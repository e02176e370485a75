"""A limit state that JAX cannot trace."""

import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrel.model.interfaces import CountsCalls
from jaxrel.model.outer_state import CalledAtRunTime
from jaxrel.model.values import as_fraction
from jaxrel.numerics.host.context import host_call, leaving_host
from jaxrel.numerics.programs import BLACK_BOX


def black_box(
    function: Callable[[dict[str, Any]], Any],
    *,
    vectorized: bool = False,
    step: float = 1e-3,
    output_shape: tuple[int, ...] = (),
) -> Callable[[Mapping[str, Array]], Array]:
    """Wrap a NumPy function, or one that runs an outside solver, as a limit state for any estimator.

    Samples reach it in batches, one batch at a time. Gradients are central differences. Return NaN where
    the solver fails, and the result's status says so; an exception ends the whole call.

    Args:
        function: takes a dict of NumPy values by input name, and returns the margin.
        vectorized: True if it takes a whole batch, with the sample axis first in every input, fixed ones
            too, and returns one margin for each. Otherwise it is called once for each sample.
        step: of the differences, in standard deviations of each input. Raise it, and FORM's `tolerance`,
            for a solver with numerical noise.
        output_shape: of the margin of one sample.
    """
    if not callable(function):
        raise ValueError(f"black_box wraps a function of one dict of inputs, not {function!r}.")
    return _BlackBox(function, bool(vectorized), as_fraction(step, "step"), tuple(output_shape))


class _BlackBox(CalledAtRunTime, CountsCalls):
    def __init__(
        self, function: Callable[..., Any], vectorized: bool, step: float, shape: tuple[int, ...]
    ) -> None:
        self._function, self._vectorized, self._step, self._shape = function, vectorized, step, shape
        self._lock = threading.Lock()  # a solver is rarely safe to call from two threads
        self.__name__ = getattr(function, "__name__", "black_box")

    def _gradient_cost(self, dimension: int) -> int:
        return 1 + 2 * dimension

    def __call__(self, x: Mapping[str, Array]) -> Array:
        values = {name: jnp.asarray(value, jnp.float64) for name, value in x.items()}
        shapes = {name: value.shape for name, value in values.items()}
        spreads = x.spreads() if hasattr(x, "spreads") else {}
        steps = []
        for name, value in values.items():
            # A fixed input has no spread, so its own size sets the step.
            fallback = 0.01 * jnp.where(value == 0, 1.0, jnp.abs(value))
            spread = spreads.get(name, fallback)
            steps.append(jax.lax.stop_gradient(self._step * jnp.where(spread > 0, spread, fallback)))

        @jax.custom_jvp
        def evaluate(parts: list[Array], steps: list[Array]) -> Array:
            row = jnp.concatenate([part.ravel() for part in parts])
            like = jax.ShapeDtypeStruct(self._shape, jnp.float64)
            with jax.named_scope(BLACK_BOX):
                return jax.pure_callback(
                    lambda rows: self._run(rows, shapes), like, row, vmap_method="expand_dims"
                )

        def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
            parts, steps = primals
            moving = [i for i, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)]
            if not moving:
                return evaluate(parts, steps), jnp.zeros(self._shape)
            sizes = jnp.concatenate([steps[i].ravel() for i in moving])
            ends = np.cumsum([parts[i].size for i in moving])

            def moved(shift: Array) -> Array:
                pieces = dict(zip(moving, jnp.split(shift, ends[:-1]), strict=True))
                return evaluate(
                    [p + pieces[i].reshape(p.shape) if i in pieces else p for i, p in enumerate(parts)], steps
                )

            stencil = np.concatenate([np.zeros((1, sizes.size)), np.eye(sizes.size), -np.eye(sizes.size)])
            values = jax.vmap(moved)(stencil * sizes)
            change = jnp.concatenate([tangents[0][i].ravel() for i in moving]) / (2 * sizes)
            return values[0], jnp.tensordot(change, values[1 : 1 + sizes.size] - values[1 + sizes.size :], 1)

        evaluate.defjvp(rule, symbolic_zeros=True)
        return evaluate(list(values.values()), steps)

    def _run(self, rows: Any, shapes: Mapping[str, tuple[int, ...]]) -> np.ndarray:
        """g at each row. Estimators fill spare lanes with NaN or with repeats, and those cost no call."""
        rows = np.asarray(rows)
        flat = rows.reshape(-1, rows.shape[-1])
        out = np.full((len(flat), *self._shape), np.nan)
        wanted = ~np.isnan(flat).any(axis=1)
        if wanted.any():
            keys = np.ascontiguousarray(flat[wanted]).view(f"V{flat.itemsize * flat.shape[1]}").ravel()
            _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
            columns = np.split(
                flat[wanted][first], np.cumsum([math.prod(s) for s in shapes.values()])[:-1], axis=1
            )
            batch = {
                name: column.reshape(-1, *shapes[name]) for name, column in zip(shapes, columns, strict=True)
            }
            out[wanted] = self._call(batch, len(first))[inverse]
        return out.reshape((*rows.shape[:-1], *self._shape))

    def _call(self, batch: dict[str, np.ndarray], count: int) -> np.ndarray:
        if (call := host_call()) is not None:
            call.black_box_calls += count
        with self._lock, leaving_host(), np.errstate(all="ignore"):  # NaN gets a status
            if self._vectorized:
                margins = np.asarray(self._function(batch))
            else:
                margins = np.array(
                    [self._function({name: x[i] for name, x in batch.items()}) for i in range(count)]
                )
        if margins.dtype.kind not in "iuf" or margins.size != count * math.prod(self._shape):
            raise ValueError(
                f"The black box returned {margins.dtype} of shape {margins.shape} for {count} samples. It must "
                f"return a real margin of output_shape {self._shape} for each."
            )
        return margins.astype(np.float64).reshape(count, *self._shape)
