"""The importance sampler in float32."""

from typing import Any, ClassVar

import equinox as eqx
import jax
from jax import Array

from jaxrel.methods._sampling import importance_sampler, single_proposals
from jaxrel.methods._sampling.importance_sampler import ImportanceResult, ImportanceSampler
from jaxrel.methods._sampling.proposals import Mixture
from jaxrel.methods._sampling.rounding_check import needs_double
from jaxrel.methods._sampling.single_sampler import SingleSampler
from jaxrel.methods._sampling.weights import Moments
from jaxrel.methods._sampling.witnesses import Witnesses
from jaxrel.model import single
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.numerics.host import stage, xp
from jaxrel.numerics.tracing import has_tracers

_LEAST_LOG_WEIGHT = -700.0  # its exponential is still a float64


class SingleImportanceSampler(SingleSampler, ImportanceSampler):
    checkpoint_name: ClassVar[str] = "Importance sampling in single precision, version 1"

    def draw(self, index: Array, *, in_float64: bool) -> tuple[single.Sources, Array]:
        u, log_weight = single_proposals.draw(
            self.proposal, self.space, self.stream, index, in_float64=in_float64
        )
        return single.Sources(self.space.split(u), {}), log_weight

    def sums(self, index: Array, live: Array) -> tuple[Moments, Witnesses]:  # type: ignore[override]
        g, log_weight = self.in_single(index)
        g = g.reshape(index.shape)
        # The fourth power of a float32 has little range, so a chunk is summed in units of its largest weight.
        counts = live & ~(g > 0)
        largest = xp.where(counts, log_weight, _LEAST_LOG_WEIGHT).max()
        weight = xp.where(counts, xp.exp(log_weight - largest), 0.0)
        moments = Moments.of(
            xp.where(g <= 0, weight, 0.0), xp.where(xp.isnan(g), weight, 0.0), index[-1] + 1 - index[0]
        )
        return moments.scaled(xp.exp(largest.astype(xp.float64)) / self.unit), Witnesses.of(g, index)


def narrowed(sampler: ImportanceSampler) -> SingleImportanceSampler:
    """The same proposal, sampled in float32."""
    proposal = sampler.proposal
    if isinstance(proposal, Mixture) and not has_tracers(proposal):
        proposal = jax.device_get(proposal).without_unused()
    fields: dict[str, Any] = vars(sampler) | {"space": _for_single(sampler.space), "proposal": proposal}
    return SingleImportanceSampler(**fields)


_for_single = stage(Space.for_single)
require_narrowable = stage(lambda problem: single.require_single(Space.of(problem)))
"""Refuses a problem that float32 cannot run, before a search spends any calls of g."""


@stage
def finish(
    sampler: SingleImportanceSampler, sums: tuple[Moments, Witnesses], n: Array, target: Array
) -> ImportanceResult:
    """The result of a run, after checking it in float64."""
    moments, witnesses = sums
    result = importance_sampler.finish(sampler, (moments, None), n, target)
    error = xp.where(moments.first > 0, moments.cov(n) * sampler.unit * moments.first / n, 0.0)
    spoiled = (sampler.setup == Status.OK) & needs_double(sampler, witnesses, n, error)
    status = select_status((spoiled, Status.NEEDS_DOUBLE_PRECISION), (True, result.status))
    return eqx.tree_at(lambda result: result.status, result, status)
