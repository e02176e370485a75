"""Plain Monte Carlo: every sample of a joint is followed through all the years."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.random import Stream
from jaxrel.numerics.tracing import single_thread_jit
from jaxrel.pipelines.joints._kernel.batch import Batch, Curves, Job, padded, precision_status
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH_GROWTH, INPUTS, Law, Nominal
from jaxrel.pipelines.joints._kernel.normals import SINGLE, normal_from_bits
from jaxrel.pipelines.joints._kernel.physics import (
    Feature,
    Shared,
    between,
    clocks,
    correlate,
    factors_at,
    length_share,
)
from jaxrel.pipelines.joints.status import IMPRECISE

SAMPLES = 100_000


def estimate(job: Job, batch: Batch) -> Curves:
    n = job.samples or SAMPLES
    law, nominal = jax.device_put(
        (job.surface.law.astype(SINGLE), padded(batch.nominal, 1024).astype(SINGLE))
    )
    block = 512 if nominal.device.platform == "cpu" else 2**16
    key = jax.random.key(job.seed)
    counts = [
        count_failures(law, nominal, key, start, stop, n, years=job.years, block=block)
        for start, stop in zip(batch.starts[:-1], batch.starts[1:], strict=True)
    ]
    failures = np.cumsum(jax.device_get(counts), axis=2)
    p = failures / n
    # With p = 1 the binomial formula would claim certainty: count one survivor.
    with np.errstate(divide="ignore"):
        cov = np.sqrt(np.maximum(n - failures, 1) / n / failures)
    status = np.where((failures == 0).any(axis=(1, 2)), IMPRECISE, precision_status(p, cov))
    return Curves(p, cov, status, np.full(len(p), n))


@functools.partial(single_thread_jit, static_argnames=("years", "block"))
def count_failures(
    law: Law, nominal: Array, key: Array, start: Array, stop: Array, n: Array, *, years: int, block: int
) -> Array:
    """How many of n samples of one joint fail first by each mode in each year."""
    stream = Stream.from_key(key)

    def add_block(number: Array, counts: Array) -> Array:
        sample = number * block + jnp.arange(block)
        leaks, bursts = _failures(law, nominal, start, stop, stream, sample, years)
        failed = leaks | bursts
        first = failed & ~jnp.pad(failed[:-1], [(1, 0), (0, 0)]) & (sample < n)
        return counts + jnp.sum(jnp.stack([first & ~bursts, first & bursts]), axis=2, dtype=jnp.int32)

    return lax.fori_loop(0, (n + block - 1) // block, add_block, jnp.zeros((2, years + 1), int))


def _failures(
    law: Law, nominal: Array, start: Array, stop: Array, stream: Stream, sample: Array, years: int
) -> tuple[Array, Array]:
    """[year, sample]: whether a feature has leaked by the year's end, and has burst by then or by the leak."""
    ends = clocks(law.exponents, jnp.arange(years + 1)[:, None])

    def normals(owner: Array | int, first: Array | int, count: int) -> Array:
        label = (owner * 2048 + first + jnp.arange(count)[:, None]).astype(jnp.uint64)
        bits = stream.bits((label << 36) + sample.astype(jnp.uint64))
        return law.settle(normal_from_bits((bits >> 32).astype(jnp.uint32)))

    shared = Shared.of(law, normals(0, 0, INPUTS))

    def follow(row: Array) -> tuple[Feature, list[tuple[Array, Array]]]:
        """A feature, and its depth and length growth by the start and the end of each year."""
        owner = row - start + 1
        feature = Feature.of(
            law, Nominal(*law.settle(nominal[row])), shared, normals(owner, 0, law.structure.own)
        )
        growth = [(rate * ends[0, i], rate * ends[1, i]) for i, rate in enumerate(feature.rates)]

        def add_year(total: Array, year: Array) -> tuple[Array, Array]:
            parts = ((law.common, 0), (law.own, owner))
            common, own = (correlate(w, normals(who, INPUTS + 2 * year, 2), DEPTH_GROWTH) for w, who in parts)
            after = total + (year > 0) * factors_at(law, common + own, DEPTH_GROWTH)
            return after, after

        if any(law.structure.processes):
            after = lax.scan(add_year, jnp.zeros_like(feature.rates), jnp.arange(years + 1))[1]
            before = jnp.concatenate([after[:1], after[:-1]])
            growth = [
                (before[:, i], after[:, i]) if law.structure.processes[i] else growth[i] for i in range(2)
            ]
        return feature, growth

    def first_leak(row: Array, share: Array) -> Array:
        feature, growth = follow(row)
        return jnp.minimum(share, feature.leak_share(law, *growth[0]))

    leak = lax.fori_loop(start, stop, first_leak, jnp.full((years + 1, len(sample)), 2, SINGLE))
    depth_done = jnp.clip(leak, 0, 1)
    done = depth_done, length_share(law, ends, depth_done)

    def weakest(row: Array, reserve: Array) -> Array:
        feature, growth = follow(row)
        sizes = (feature.size(i, between(*growth[i], done[i])) for i in range(2))
        return jnp.minimum(reserve, feature.error * feature.reserve(law, *sizes))

    return leak <= 1, lax.fori_loop(start, stop, weakest, jnp.full_like(leak, 2)) <= 1
