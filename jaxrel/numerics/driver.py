"""The loop of the estimators that draw independent samples, to a fixed n or a target COV.

An estimator supplies a `Sampler`, which holds only its mathematics: sums over sample indices, in constant
memory. An untraced call runs on every core, device and process, with progress and checkpoints. A traced call
is a single compiled loop over the same samples.

Subset simulation, the multinormal integrals, the inner loop of fuzzy reliability and the joints do not draw such
samples, and have loops of their own.
"""

import abc
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

from jaxrel._version import __version__
from jaxrel.numerics.checkpoint import Checkpoint, digest
from jaxrel.numerics.chunks import Footprint, block_size, chunk_size, footprint
from jaxrel.numerics.devices import map_global, require_same_job, workers
from jaxrel.numerics.host import (
    on_host,
    stage,
    xp,
)
from jaxrel.numerics.host.context import leaving_host
from jaxrel.numerics.progress import Progress, reporter
from jaxrel.numerics.tracing import has_tracers, is_traced, single_thread_jit, tuned_jit


class Largest(NamedTuple):
    """Among a sampler's sums: numbers from 0 up, of which the largest is kept where others are added."""

    value: Array


class Sampler(eqx.Module):
    """A sum over samples, each a pure function of its index."""

    checkpoint_name: eqx.AbstractClassVar[str]
    """What checkpoints know this kind of sampler by. It must never change."""
    has_short_loops: ClassVar[bool] = False
    """If so, XLA must not split them among threads, which would cost more than it gains."""

    @abc.abstractmethod
    def sums(self, index: Array, live: Array) -> Any:
        """A pytree of sums over the samples `index` where `live` is true.

        Those are consecutive and come first. The other lanes repeat the last of them.
        """

    @abc.abstractmethod
    def cov(self, sums: Any, n: Array) -> Array:
        """The COV that a target is compared with. NaN stops the run."""

    @abc.abstractmethod
    def signature(self) -> Array:
        """A few values that tell this sampler from another, and that later versions will reproduce."""

    @abc.abstractmethod
    def host_chunk(self, n: int) -> int | None:
        """The samples to hold at once on the host; or None if n samples are worth compiling for."""

    def fewest(self) -> Any:
        """The samples before which a COV that meets the target is not believed."""
        return 0


class Budget(NamedTuple):
    """How long to sample, and what to do on the way."""

    n: int
    """The samples to draw, or the most if there is a target."""
    target_cov: float | None = None
    first: Any = 2**14
    """Samples before the COV is first looked at. It may be traced, if `chunk` is given."""
    chunk: int | None = None
    progress: bool | Progress = False
    checkpoint: str | os.PathLike[str] | None = None


def run(sampler: Sampler, budget: Budget, most: Any = None) -> tuple[Any, Any]:
    """The sums, and the number of samples in them. `most` is a further cap on that, and may be traced."""
    if not is_traced():
        return _run_plainly(sampler, budget if most is None else budget._replace(n=min(budget.n, int(most))))
    if budget.progress or budget.checkpoint is not None:
        raise ValueError("progress and checkpoint need a plain call, outside jit and vmap.")
    fewest = (
        budget.n if budget.target_cov is None or has_tracers(budget.first) else min(budget.n, budget.first)
    )
    return _run_traced(sampler, budget.n, budget.target_cov, fewest, budget.chunk, budget.first, most)


def checkpoint_is_of_another(sampler: Sampler, budget: Budget) -> bool:
    """Whether there is a checkpoint of this kind and budget, but with other samples."""
    if budget.checkpoint is None or is_traced():
        return False
    saved = _file_of(sampler, budget).load()
    return saved is not None and not _same_signature(saved["signature"], np.asarray(_signature(sampler)))


def _zeros(sampler: Sampler, chunk: int) -> Any:
    shapes = jax.eval_shape(_chunk_sums, sampler, np.int64(0), np.int64(0), chunk)
    return jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), shapes)


def _merged(old: Any, new: Any, module: Any = jnp) -> Any:
    """The sums over the samples of both."""

    def merge(a: Any, b: Any) -> Any:
        return Largest(module.maximum(a.value, b.value)) if isinstance(a, Largest) else module.add(a, b)

    return jax.tree.map(merge, old, new, is_leaf=lambda node: isinstance(node, Largest))


@jax.jit(static_argnums=3)
def _chunk_sums(sampler: Sampler, start: Array, stop: Array, chunk: int) -> Any:
    index = start + jnp.arange(chunk)
    # Spare lanes repeat the last sample, which a black box then does not evaluate again.
    return sampler.sums(jnp.minimum(index, stop - 1), index < stop)


def _range_sums(sampler: Sampler, start: Array, stop: Array, chunk: int) -> Any:
    def add(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return state[0] + chunk, _merged(state[1], _chunk_sums(sampler, state[0], stop, chunk))

    return lax.while_loop(lambda state: state[0] < stop, add, (start, _zeros(sampler, chunk)))[1]


_compiled_sums = tuned_jit(_range_sums, static_argnums=3)
_unsplit_sums = single_thread_jit(_range_sums, static_argnums=3)


@stage
def _next_goal(sampler: Sampler, sums: Any, done: Array, target: Array, most: Array) -> Array:
    """Where to look at the COV next. It depends on the samples alone, not on chunks or devices."""
    ratio = sampler.cov(sums, done) / target
    wanted = xp.minimum(xp.ceil(done * xp.clip(1.1 * ratio**2, 1.2, 8.0)), 2.0**62).astype(xp.int64)
    wanted = xp.where(ratio > 1, wanted, xp.where(ratio > 0, xp.maximum(done, sampler.fewest()), done))
    return xp.minimum(wanted, most)


def _footprint(sampler: Sampler) -> Footprint:
    return footprint(lambda index: sampler.sums(index, index >= 0))


@jax.jit(static_argnums=(1, 2, 3, 4))
def _run_traced(
    sampler: Sampler,
    n: int,
    target: float | None,
    fewest: int,
    chunk: int | None,
    first: Array,
    most: Array | None,
) -> tuple[Any, Array]:
    # The caller may be batching thousands of these runs, which cannot be seen from here: keep chunks small.
    chunk = min(chunk or max(chunk_size(_footprint(sampler)) // 8, 8), fewest)
    stop = jnp.int64(n if most is None else jnp.minimum(n, most))
    if target is None:
        return _compiled_sums(sampler, jnp.int64(0), stop, chunk), stop

    def next_stage(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        sums, done, goal = state
        sums = _merged(sums, _compiled_sums(sampler, done, goal, chunk))
        return sums, goal, _next_goal(sampler, sums, goal, target, stop)

    start = _zeros(sampler, chunk), jnp.int64(0), jnp.minimum(first, stop)
    return lax.while_loop(lambda state: state[1] < state[2], next_stage, start)[:2]


@functools.lru_cache(maxsize=256)
def _known_footprint(structure: Any, shapes: tuple[Any, ...]) -> Footprint:
    found = []
    like = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    jax.eval_shape(lambda sampler: found.append(_footprint(sampler)), like)
    return found[0]


def _footprint_of(sampler: Sampler) -> Footprint:
    leaves, structure = jax.tree.flatten(sampler)
    return _known_footprint(structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves))


def _run_plainly(sampler: Sampler, budget: Budget) -> tuple[Any, np.int64]:
    if len(set(workers())) > 1:  # arrays that the user placed on one device must be free to go to the others
        sampler = jax.device_get(sampler)
    # `began` is where the current stage started, and `goal` where it ends.
    sums, began, done, goal = (
        None,
        0,
        0,
        budget.n if budget.target_cov is None else min(budget.first, budget.n),
    )
    store = None
    if budget.checkpoint is not None:
        store = _Store(sampler, budget)
        sums, began, done, goal = store.load() or (sums, began, done, goal)
    if jax.process_count() > 1:
        chunk = budget.chunk or chunk_size(_footprint_of(sampler))
        require_same_job(digest(_rounded(_signature(sampler)), _program(sampler), budget[:3], chunk, done))

    with reporter(budget.progress) as report:
        while done < goal:
            for done, part in _blocks(sampler, budget.chunk, began, done, goal):  # noqa: B020
                sums = part if sums is None else _merged(sums, part, np)
                if done == goal and budget.target_cov is not None:
                    began, goal = (
                        done,
                        int(_next_goal(sampler, sums, np.int64(done), budget.target_cov, budget.n)),
                    )
                if store is not None:
                    store.save(sums, began, done, goal)
                with leaving_host():
                    report(done, goal)
    return sums, np.int64(done)


def _blocks(
    sampler: Sampler, chunk: int | None, began: int, done: int, goal: int
) -> Iterator[tuple[int, Any]]:
    """The end and the sums of each block of samples that is left, of a stage from `began` to `goal`."""
    if on_host() and (size := sampler.host_chunk(goal - began)):
        size = min(size, chunk or size)
        indices = (np.arange(low, min(low + size, goal)) for low in range(done, goal, size))
        return ((int(index[-1]) + 1, sampler.sums(index, index >= 0)) for index in indices)  # type: ignore[arg-type]

    sample = _footprint_of(sampler)
    chunk = chunk or chunk_size(sample)
    size = block_size(sample, chunk, goal - began)
    kernel = _unsplit_sums if sampler.has_short_loops else _compiled_sums

    def work(low: int) -> tuple[int, Any]:
        high = min(low + size, goal)
        return high, kernel(sampler, np.int64(low), np.int64(high), chunk)

    if goal - done <= size:  # not worth a thread
        return iter([jax.device_get(work(done))])
    return map_global(work, range(done, goal, size))


_signature = stage(lambda sampler: sampler.signature())


def _rounded(values: Array) -> np.ndarray:
    """Single precision, so that hosts which round differently agree."""
    with np.errstate(over="ignore"):
        return np.nan_to_num(np.asarray(values).astype(np.float32))


def _program(sampler: Sampler) -> str:
    """A checksum of the sampler's code and constants. It holds for one `_toolchain` only."""
    # Weak types are left out, since they depend on whether the sampler was made on the host.
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), sampler)
    text = jax.jit(_chunk_sums, static_argnums=3).lower(like, np.int64(0), np.int64(0), 8).as_text()
    return digest(re.sub(r"@[\w.]+", "@", text).encode())


@functools.cache
def _source_checksum() -> str:
    package = Path(__file__).parents[1]
    return digest([path.read_bytes() for path in sorted(package.rglob("*.py"))])


def _toolchain() -> str:
    """What turns a problem into a program. Two programs are compared only if this is the same for both.

    The source of jaxrel is part of it, since the engine can change while the version number does not.
    """
    versions = __version__, jax.__version__, jaxlib.__version__, eqx.__version__
    return " ".join([*versions, jax.default_backend(), _source_checksum()])


def _file_of(sampler: Sampler, budget: Budget) -> Checkpoint:
    assert budget.checkpoint is not None
    return Checkpoint(budget.checkpoint, digest(sampler.checkpoint_name, budget[:3]))


def _same_signature(old: np.ndarray, new: np.ndarray) -> bool:
    return old.shape == new.shape and np.allclose(old, new, rtol=1e-9, atol=0, equal_nan=True)


class _Store:
    """The checkpoint of a run."""

    def __init__(self, sampler: Sampler, budget: Budget) -> None:
        self.file = _file_of(sampler, budget)
        self.sampler = sampler
        self.marks: dict[str, Any] = {
            "signature": np.asarray(_signature(sampler)),
            "program": _program(sampler),
            "versions": _toolchain(),
        }

    def load(self) -> tuple[Any, int, int, int] | None:
        saved = self.file.load()
        if saved is None:
            return None
        like, structure = jax.tree.flatten(_zeros(self.sampler, 8))
        sums = [saved[f"sum{i}"] for i in range(len(saved)) if f"sum{i}" in saved]
        if (
            list(map(np.shape, sums)) != list(map(np.shape, like))
            or not _same_signature(saved["signature"], self.marks["signature"])
            or (saved["versions"] == self.marks["versions"] and saved["program"] != self.marks["program"])
        ):
            raise self.file.refuse("belongs to another problem, key or setting")
        began, done, goal = map(int, saved["position"])
        return jax.tree.unflatten(structure, sums), began, done, goal

    def save(self, sums: Any, began: int, done: int, goal: int) -> None:
        if done == goal or self.file.due():
            parts = {f"sum{i}": part for i, part in enumerate(jax.tree.leaves(sums))}
            self.file.save(self.marks | parts | {"position": [began, done, goal]})
