"""The "monte-carlo" method: every sample of a joint is followed through all the years."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.random import Stream
from jaxrel.numerics.tracing import single_thread_jit
from jaxrel.pipelines.joints._kernel.batch import Batch, on_accelerator, padded
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH_GROWTH, INPUTS, ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE, normal_from_bits
from jaxrel.pipelines.joints._kernel.physics import (
    NO_FAILURE,
    SampledFeature,
    SharedInputs,
    correlate,
    factors_at,
    growth_times,
    interpolate,
    length_growth_done,
)
from jaxrel.pipelines.joints.job import Job, JointCurves, sampling_status
from jaxrel.pipelines.joints.nominal import Nominal

SAMPLES = 100_000  # for each joint, unless the user gives n

LEAST_ROWS = 1024  # the features of a batch are padded to this, so that one compiled shape serves most
_CPU_BLOCK = 512  # samples at a time, to stay in the cache
_GPU_SAMPLE_YEARS = 2**20  # at a time: enough to fill a card, in little of its memory
# A random word's counter is made of its feature, its input and its sample. These leave room for two yearly
# increments over 200 years, and for 1e10 samples.
_INPUTS_PER_FEATURE, _SAMPLE_BITS = 2048, 36


def gpu_block(years: int) -> int:
    """The samples that a GPU takes at a time, which is a power of two."""
    return _GPU_SAMPLE_YEARS >> years.bit_length()


def estimate(job: Job, batch: Batch) -> JointCurves:
    """The share of plain samples that have failed by each year, with its binomial COV."""
    n = job.samples or SAMPLES
    arrays, nominal = jax.device_put(
        (job.limit_states.arrays.astype(SINGLE), padded(batch.nominal, LEAST_ROWS).astype(SINGLE))
    )
    block = gpu_block(job.years) if on_accelerator() else _CPU_BLOCK
    key = jax.random.key(job.seed)
    counts = [
        count_failures(arrays, nominal, key, start, stop, n, years=job.years, block=block)
        for start, stop in zip(batch.starts[:-1], batch.starts[1:], strict=True)
    ]
    failures = np.cumsum(jax.device_get(counts), axis=2)
    p = failures / n
    # With p = 1 the binomial formula would claim certainty: count one survivor.
    with np.errstate(divide="ignore"):
        cov = np.sqrt(np.maximum(n - failures, 1) / n / failures)
    status = sampling_status(p, cov, in_doubt=(failures == 0).any(axis=(1, 2)))
    return JointCurves(p, cov, status, np.full(len(p), n))


@functools.partial(single_thread_jit, static_argnames=("years", "block"))
def count_failures(
    arrays: ModelArrays,
    nominal: Array,
    key: Array,
    start: Array,
    stop: Array,
    n: Array,
    *,
    years: int,
    block: int,
) -> Array:
    """How many of n samples of one joint fail first by each mode in each year."""
    stream = Stream.from_key(key)

    def add_block(number: Array, counts: Array) -> Array:
        sample = number * block + jnp.arange(block)
        leaks, bursts = _failures(arrays, nominal, start, stop, stream, sample, years)
        failed = leaks | bursts
        first = failed & ~jnp.pad(failed[:-1], [(1, 0), (0, 0)]) & (sample < n)
        return counts + jnp.sum(jnp.stack([first & ~bursts, first & bursts]), axis=2, dtype=jnp.int32)

    return lax.fori_loop(0, (n + block - 1) // block, add_block, jnp.zeros((2, years + 1), int))


def _failures(
    arrays: ModelArrays, nominal: Array, start: Array, stop: Array, stream: Stream, sample: Array, years: int
) -> tuple[Array, Array]:
    """[year, sample]: whether a feature has leaked by the year's end, and has burst by then or by the leak."""
    ends = growth_times(arrays.exponents, jnp.arange(years + 1)[:, None])

    def normals(owner: Array | int, first: Array | int, count: int) -> Array:
        """Owner 0 is the joint, and its features are numbered from 1."""
        label = (owner * _INPUTS_PER_FEATURE + first + jnp.arange(count)[:, None]).astype(jnp.uint64)
        bits = stream.bits((label << _SAMPLE_BITS) + sample.astype(jnp.uint64))
        return arrays.materialise(normal_from_bits((bits >> 32).astype(jnp.uint32)))

    shared = SharedInputs.of(arrays, normals(0, 0, INPUTS))

    def follow(row: Array) -> tuple[SampledFeature, list[tuple[Array, Array]]]:
        """A feature, and its depth and length growth by the start and the end of each year."""
        owner = row - start + 1
        feature = SampledFeature.of(
            arrays,
            Nominal(*arrays.materialise(nominal[row])),
            shared,
            normals(owner, 0, arrays.structure.n_own),
        )
        growth = [(rate * ends[0, i], rate * ends[1, i]) for i, rate in enumerate(feature.rates)]

        def add_year(total: Array, year: Array) -> tuple[Array, Array]:
            parts = ((arrays.common, 0), (arrays.own, owner))
            common, own = (correlate(w, normals(who, INPUTS + 2 * year, 2), DEPTH_GROWTH) for w, who in parts)
            after = total + (year > 0) * factors_at(arrays, common + own, DEPTH_GROWTH)
            return after, after

        if any(arrays.structure.processes):
            after = lax.scan(add_year, jnp.zeros_like(feature.rates), jnp.arange(years + 1))[1]
            before = jnp.concatenate([after[:1], after[:-1]])
            growth = [
                (before[:, i], after[:, i]) if arrays.structure.processes[i] else growth[i] for i in range(2)
            ]
        return feature, growth

    def first_leak(row: Array, share: Array) -> Array:
        feature, growth = follow(row)
        return jnp.minimum(share, feature.leak_time(arrays, *growth[0]))

    leak = lax.fori_loop(start, stop, first_leak, jnp.full((years + 1, len(sample)), NO_FAILURE, SINGLE))
    depth_done = jnp.clip(leak, 0, 1)
    done = depth_done, length_growth_done(arrays, ends, depth_done)

    def weakest(row: Array, capacity_ratio: Array) -> Array:
        feature, growth = follow(row)
        sizes = (feature.size(i, interpolate(*growth[i], done[i])) for i in range(2))
        return jnp.minimum(capacity_ratio, feature.error * feature.capacity_ratio(arrays, *sizes))

    return leak <= 1, lax.fori_loop(start, stop, weakest, jnp.full_like(leak, NO_FAILURE)) <= 1
