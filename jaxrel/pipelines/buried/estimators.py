"""Any estimator of the engine, run on every mode and age of a pipe with one compilation."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.methods.registry import ESTIMATORS, find_estimator
from jaxrel.model.problem import Problem
from jaxrel.numerics.devices import map_global
from jaxrel.numerics.random import check_key
from jaxrel.numerics.tracing import quick_jit, tuned_jit
from jaxrel.pipelines.buried.limit_states import Margins
from jaxrel.pipelines.buried.pipe import BuriedPipe


def _auto(problem: Problem, *, key: Array, n: int = 2**18, target_cov: float = 0.02) -> None:
    """The settings of the default method, which `sampling` carries out."""


_METHODS: dict[str, Callable[..., Any]] = {"auto": _auto, **ESTIMATORS}
METHODS = tuple(_METHODS)
# The n that a sampler gets unless told otherwise, which gives a COV of roughly 5 % at 1e-4.
_USUAL_N = {
    "monte-carlo": 4 * 10**6,
    "importance-sampling": 4000,
    "line-sampling": 200,
    "directional-sampling": 10_000,
    "cross-entropy": 4000,
    "subset-simulation": 20_000,
}
_BRIEF = 50_000  # samples in all, which take less time than an optimised compilation would


@dataclass(frozen=True)
class Estimator:
    """An estimator with its settings. Equal ones share compiled code."""

    name: str
    function: Callable[..., Any]
    settings: tuple[tuple[str, Any], ...]
    samples: bool

    @classmethod
    def of(cls, method: Any, key: Any, settings: Mapping[str, Any]) -> "Estimator":
        name, function = find_estimator(method, "method", _METHODS)
        n = _USUAL_N.get(name) if _METHODS.get(name) is function else None
        parameters = inspect.signature(function).parameters
        # These belong to a single run, or to one mode at one age.
        single = ("problem", "key", "start", "at", "weights", "density", "checkpoint", "progress")
        allowed = [key for key in parameters if key not in single and (name, key) != ("form", "tolerance")]
        if unknown := [key for key in settings if key not in allowed]:
            raise ValueError(
                f"{name} has no setting {unknown[0]!r} here. It takes {', '.join(allowed) or 'none'}."
            )
        if "key" in parameters:
            check_key(key)
        chosen = {key: parameters[key].default for key in allowed} if name == "auto" else {}
        return cls(
            name,
            function,
            tuple((chosen | ({"n": n} if n else {}) | dict(settings)).items()),
            "key" in parameters,
        )

    def run(self, pipe: BuriedPipe, years: np.ndarray, curves: list[int], key: Any) -> dict[str, Any]:
        """The fields of its results by age and curve. A curve is a mode's place, or after them the system."""
        count = len(pipe.modes)
        flags = np.vstack([np.eye(count), np.ones(count)])
        problem = pipe._under(Margins(pipe._options, pipe.modes, True), counted_modes=flags[0])
        problem, data = jax.device_get((problem, jax.random.key_data(key) if self.samples else None))
        kind = jax.random.key_impl(key) if self.samples else None

        brief = len(years) * len(curves) * (dict(self.settings).get("n") or np.inf) <= _BRIEF
        kernel = _run_briefly if brief or not self.samples else _run

        def work(task: tuple[float, int]) -> dict[str, Any]:
            return kernel(problem, np.float64(task[0]), flags[task[1]], data, self, kind)

        results = map_global(work, ((year, curve) for year in years for curve in curves))
        shape = (len(years), len(curves))
        return jax.tree.map(lambda *leaves: np.stack(leaves).reshape(shape + np.shape(leaves[0])), *results)


def _fields(
    problem: Problem, year: Array, flags: Array, data: Any, estimator: Estimator, kind: Any
) -> dict[str, Any]:
    problem = eqx.tree_at(lambda p: (p.inputs["year"], p.inputs["counted_modes"]), problem, (year, flags))
    key = {"key": jax.random.wrap_key_data(data, impl=kind)} if estimator.samples else {}
    return fields_of(estimator.function(problem, **key, **dict(estimator.settings)))


def fields_of(result: Any) -> dict[str, Any]:
    nan = jnp.nan * result.pf
    return {
        "pf": result.pf,
        "beta": result.beta,
        "cov": getattr(result, "cov", nan),
        "most": getattr(result, "interval", (nan, nan))[1],
        "code": result.status.code,
        "n_evals": result.n_evals,
        "sensitivities": getattr(result, "sensitivities", None),
    }


# One task is a whole run, not a member of a vmap: a batch would wait for its rarest event.
_run = tuned_jit(_fields, static_argnums=(4, 5))
_run_briefly = quick_jit(_fields, static_argnums=(4, 5))
