"""The kernels of `assess_joints`, for an ordinary list and at the limits of a list."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.gpu.kernel import Kernel
from jaxrel.pipelines import JointModel
from jaxrel.pipelines.joints import assess, monte_carlo
from jaxrel.pipelines.joints._kernel import compiled_search, launch, sampler, sobol
from jaxrel.pipelines.joints._kernel.batch import Batch, padded_size
from jaxrel.pipelines.joints._kernel.block import AXES, Task, dimensions, proposal_columns
from jaxrel.pipelines.joints._kernel.design_points import origin
from jaxrel.pipelines.joints._kernel.first_failures import search_cases
from jaxrel.pipelines.joints._kernel.margins import limit_states_of
from jaxrel.pipelines.joints._kernel.model_arrays import model_arrays
from jaxrel.pipelines.joints._kernel.strata import stratify
from jaxrel.pipelines.joints.nominal import Nominal

# Each thread that feeds a card has its own tables, and may have a program running.
MEMORY_LIMIT = 1e9 / assess.THREADS_PER_ACCELERATOR
_PROCESS = {"law": "gamma-process"}
# The model, the features of a joint, and the years. The largest model has every input apart for each feature.
_LISTS = {
    "the default model": (JointModel(), 16, 10),
    "at the limits": (
        JointModel(wall={"within": 0.5}, depth_growth=_PROCESS, length_growth=_PROCESS),
        assess.MAX_FEATURES,
        assess.MAX_YEARS,
    ),
}


def _shape(*shape: int, dtype: type = np.float32) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def _sampling(model: JointModel, features: int, years: int) -> tuple[Any, ...]:
    arrays = model_arrays(model).astype(np.float32)
    tasks, pairs = launch.GPU_ROOM.for_joints_of(features)
    call = launch.Call(
        tasks=_shape(tasks, len(Task._fields), dtype=np.int32),
        axes=_shape(tasks, AXES, arrays.structure.coordinates),
        proposal=_shape(pairs, proposal_columns(arrays)),
        count=np.int32(0),
    )
    tables = sobol.sobol_tables(dimensions(arrays, padded_size(features, sampler.LEAST_FEATURES)), seed=0)
    return launch.run_side_by_side, arrays, tables, call


def _search(model: JointModel, features: int, years: int) -> tuple[Any, ...]:
    limit_states = limit_states_of(model_arrays(model), model, years).astype(np.float32)
    arrays, (chunks, width) = limit_states.arrays, compiled_search.GPU_CASES
    strata = stratify(arrays, Batch(np.ones((1, len(Nominal._fields))), np.arange(2)), 0, force_leaks=True)
    cases, start = jax.tree.map(
        lambda field: _shape(chunks, *field.shape[:-1], width, dtype=field.dtype),
        (search_cases(arrays, strata), origin(arrays, 1)),
    )
    search = functools.partial(compiled_search.search_chunks, stop_early=False)
    return search, compiled_search.padded_table(limit_states), cases, start, np.int32(1)


def _plain_sampling(model: JointModel, features: int, years: int) -> tuple[Any, ...]:
    count = functools.partial(monte_carlo.count_failures, years=years, block=monte_carlo.gpu_block(years))
    nominal = _shape(padded_size(features, monte_carlo.LEAST_ROWS), len(Nominal._fields))
    return count, model_arrays(model).astype(np.float32), nominal, jax.random.key(0), 0, features, 10**6


def kernels() -> Iterator[Kernel]:
    for name, case in _LISTS.items():
        samples = launch.GPU_ROOM.for_joints_of(case[1]).pairs * sobol.BLOCK_SIZE
        for build, what, unit, loop in [
            (_search, "design points", f"{compiled_search.GPU_CASES[1]:,} searches", None),
            (_sampling, "sampling", f"{samples:,} samples of a feature", None),
            (
                _plain_sampling,
                "monte-carlo",
                f"{monte_carlo.gpu_block(case[2]):,} samples of a joint",
                "count_failures",
            ),
        ]:
            yield Kernel(
                f"joints, {what}", f"{unit}, {name}", functools.partial(build, *case), loop, MEMORY_LIMIT
            )
