"""The loop of the estimators in `methods` that draw independent samples, to a fixed n or a target COV.

An estimator supplies a `Sampler`, which holds only its mathematics: sums over sample indices, in constant
memory. An untraced call runs on every core, device and process, with progress and checkpoints. A traced call
is a single compiled loop over the same samples.

Subset simulation, the integrals and competing modes of `systems`, the default samplers of fuzzy inputs and
buried pipes, and the joints each have a loop of their own.
"""

import abc
import functools
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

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
from jaxrel.numerics.progress import Progress, reporter
from jaxrel.numerics.tracing import is_traced, lean_jit, tuned_jit


class Sampler(eqx.Module):
    """A sum over samples, each a pure function of its index."""

    @abc.abstractmethod
    def sums(self, index: Array, live: Array) -> Any:
        """A pytree of sums over the samples `index` where `live` is true."""

    @abc.abstractmethod
    def cov(self, sums: Any, n: Array) -> Array:
        """The COV that a target is compared with. NaN stops the run."""

    @abc.abstractmethod
    def signature(self) -> Array:
        """A few values that tell this sampler from another, and that later versions will reproduce."""

    def fewest(self) -> Any:
        """The samples before which a COV that meets the target is not believed."""
        return 0


class Budget(NamedTuple):
    """How long to sample, and what to do on the way."""

    n: int
    """The samples to draw, or the most if there is a target."""
    target_cov: float | None = None
    first: int = 2**14
    """Samples before the COV is first looked at."""
    chunk: int | None = None
    progress: bool | Progress = False
    checkpoint: str | os.PathLike[str] | None = None


def run(sampler: Sampler, budget: Budget, most: Any = None) -> tuple[Any, Any]:
    """The sums, and the number of samples in them. `most` is a further cap on that, and may be traced."""
    if not is_traced():
        return _run_on_host(sampler, budget if most is None else budget._replace(n=min(budget.n, int(most))))
    if budget.progress or budget.checkpoint is not None:
        raise ValueError("progress and checkpoint need a plain call, outside jit and vmap.")
    return _run_traced(sampler, budget.n, budget.target_cov, budget.first, budget.chunk, most)


def _zeros(sampler: Sampler, chunk: int) -> Any:
    shapes = jax.eval_shape(_chunk_sums, sampler, jnp.int64(0), jnp.int64(0), chunk)
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


@jax.jit(static_argnums=3)
def _chunk_sums(sampler: Sampler, start: Array, stop: Array, chunk: int) -> Any:
    index = start + jnp.arange(chunk)
    # Spare lanes repeat the last sample, which a black box then does not evaluate again.
    return sampler.sums(jnp.minimum(index, stop - 1), index < stop)


@functools.partial(tuned_jit, static_argnums=3)
def _range_sums(sampler: Sampler, start: Array, stop: Array, chunk: int) -> Any:
    def add(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return state[0] + chunk, jax.tree.map(jnp.add, state[1], _chunk_sums(sampler, state[0], stop, chunk))

    return lax.while_loop(lambda state: state[0] < stop, add, (start, _zeros(sampler, chunk)))[1]


@lean_jit
def _next_goal(sampler: Sampler, sums: Any, done: Array, target: Array, most: Array) -> Array:
    """Where to look at the COV next. It depends on the samples alone, not on chunks or devices."""
    ratio = sampler.cov(sums, done) / target
    wanted = jnp.minimum(jnp.ceil(done * jnp.clip(1.1 * ratio**2, 1.2, 8.0)), 2.0**62).astype(jnp.int64)
    wanted = jnp.where(ratio > 1, wanted, jnp.where(ratio > 0, jnp.maximum(done, sampler.fewest()), done))
    return jnp.minimum(wanted, most)


def _footprint(sampler: Sampler) -> Footprint:
    return footprint(lambda index: sampler.sums(index, index >= 0))


@jax.jit(static_argnums=(1, 2, 3, 4))
def _run_traced(
    sampler: Sampler, n: int, target: float | None, first: int, chunk: int | None, most: Array | None
) -> tuple[Any, Array]:
    # The caller may be batching thousands of these runs, which cannot be seen from here: keep chunks small.
    chunk = min(chunk or max(chunk_size(_footprint(sampler)) // 8, 8), n if target is None else min(n, first))
    stop = jnp.int64(n if most is None else jnp.minimum(n, most))
    if target is None:
        return _range_sums(sampler, jnp.int64(0), stop, chunk), stop

    def stage(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        sums, done, goal = state
        sums = jax.tree.map(jnp.add, sums, _range_sums(sampler, done, goal, chunk))
        return sums, goal, _next_goal(sampler, sums, goal, target, stop)

    start = _zeros(sampler, chunk), jnp.int64(0), jnp.minimum(first, stop)
    return lax.while_loop(lambda state: state[1] < state[2], stage, start)[:2]


@functools.lru_cache(maxsize=256)
def _known_footprint(structure: Any, shapes: tuple[Any, ...]) -> Footprint:
    found = []
    like = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])
    jax.eval_shape(lambda sampler: found.append(_footprint(sampler)), like)
    return found[0]


def _run_on_host(sampler: Sampler, budget: Budget) -> tuple[Any, np.int64]:
    leaves, structure = jax.tree.flatten(sampler)
    sample = _known_footprint(structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves))
    chunk = budget.chunk or chunk_size(sample)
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
        require_same_job(digest(_rounded(_signature(sampler)), _program(sampler), budget[:3], chunk, done))

    def work(span: tuple[int, int]) -> tuple[int, Any]:
        return span[1], _range_sums(sampler, np.int64(span[0]), np.int64(span[1]), chunk)

    with reporter(budget.progress) as report:
        while done < goal:
            for done, part in _blocks(work, done, goal, block_size(sample, chunk, goal - began)):  # noqa: B020
                sums = part if sums is None else jax.tree.map(np.add, sums, part)
                if done == goal and budget.target_cov is not None:
                    began, goal = done, int(_next_goal(sampler, sums, done, budget.target_cov, budget.n))
                if store is not None:
                    store.save(sums, began, done, goal)
                report(done, goal)
    return sums, np.int64(done)


def _blocks(work: Callable[[Any], Any], start: int, stop: int, size: int) -> Iterator[tuple[int, Any]]:
    if stop - start <= size:  # not worth a thread
        return iter([jax.device_get(work((start, stop)))])
    return map_global(work, ((low, min(low + size, stop)) for low in range(start, stop, size)))


_signature = lean_jit(lambda sampler: sampler.signature())


def _rounded(values: Array) -> np.ndarray:
    """Single precision, so that hosts which round differently agree."""
    with np.errstate(over="ignore"):
        return np.nan_to_num(np.asarray(values).astype(np.float32))


def _program(sampler: Sampler) -> str:
    """A checksum of the sampler's code and constants. It holds for one `_toolchain` only."""
    text = jax.jit(_chunk_sums, static_argnums=3).lower(sampler, np.int64(0), np.int64(0), 8).as_text()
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


class _Store:
    """The checkpoint of a run."""

    def __init__(self, sampler: Sampler, budget: Budget) -> None:
        assert budget.checkpoint is not None
        self.file = Checkpoint(budget.checkpoint, digest(type(sampler).__name__.strip("_"), budget[:3]))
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
        old, new = saved["signature"], self.marks["signature"]
        if (
            [np.shape(part) for part in (old, *sums)] != [np.shape(part) for part in (new, *like)]
            or not np.allclose(old, new, rtol=1e-9, atol=0, equal_nan=True)
            or (saved["versions"] == self.marks["versions"] and saved["program"] != self.marks["program"])
        ):
            raise self.file.refuse("belongs to another problem, key or setting")
        began, done, goal = map(int, saved["position"])
        return jax.tree.unflatten(structure, sums), began, done, goal

    def save(self, sums: Any, began: int, done: int, goal: int) -> None:
        if done == goal or self.file.due():
            parts = {f"sum{i}": part for i, part in enumerate(jax.tree.leaves(sums))}
            self.file.save(self.marks | parts | {"position": [began, done, goal]})
