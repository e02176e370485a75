"""The importance sampler: it draws from a proposal, and sums the weights of the failures."""

from typing import Any, ClassVar

from jax import Array

from jaxrel.methods._sampling.proposals import Proposal
from jaxrel.methods._sampling.sampler import SpaceSampler
from jaxrel.methods._sampling.sensitivity import Scores
from jaxrel.methods._sampling.weights import Moments, WeightedResult, summarise
from jaxrel.methods._search import region_check
from jaxrel.model.result import ByName
from jaxrel.model.status import Status
from jaxrel.numerics.host import stage, xp


class ImportanceResult(WeightedResult):
    sensitivities: ByName | None

    _title = "Importance sampling"


class ImportanceSampler(SpaceSampler):
    checkpoint_name: ClassVar[str] = "Weigher"

    proposal: Proposal
    unit: Array
    """A rough pf, in which the weights are summed."""
    setup: Status
    """Of the work that chose the proposal. Unless it is OK, sampling stops at once."""
    setup_evals: Array
    scores: Scores | None

    def compile_seconds(self) -> float:
        return 2 * super().compile_seconds() + (0 if self.scores is None else Scores.COMPILE_SECONDS)

    def sums(self, index: Array, live: Array) -> tuple[Moments, Array | None]:
        u, log_weight = self.proposal.draw(self.space, self.stream, index)
        g = self.space.margins(u)
        weight = xp.where(live, xp.exp(log_weight - xp.log(self.unit)), 0.0)
        failed, calls, terms = xp.where(g <= 0, weight, 0.0), live.sum(), None
        if self.scores is not None:

            def at_bound(element: Array) -> Array:
                return xp.where(live, xp.exp(self.proposal.log_weight_without(u, element)) / self.unit, 0.0)

            terms = self.scores.moments(u, failed, self.scores.crossings(u, at_bound))
            calls = calls * (1 + self.scores.extra_calls)
        return Moments.of(failed, xp.where(xp.isnan(g), weight, 0.0), calls), terms

    def cov(self, sums: tuple[Moments, Any], n: Array) -> Array:
        return sums[0].progress(n, self.setup == Status.OK)

    def signature(self) -> Array:
        drawn = self.proposal.draw(self.space, self.stream, xp.arange(16))[0]
        return xp.concatenate([self.space.signature(self.stream), drawn.ravel(), self.unit[None]])


@stage
def finish(
    sampler: ImportanceSampler, sums: tuple[Moments, Any], n: Array, target: Array
) -> ImportanceResult:
    """The result of a run, after probing for failures that the proposal would hardly ever draw."""
    (moments, terms), space = sums, sampler.space
    total = sampler.unit * moments.first
    far, failing = region_check.probe(space, total / n, 0.25)
    missed = xp.any(failing & (sampler.proposal.log_weight(space, far) > xp.log(total)))
    evals = sampler.setup_evals + region_check.count(space.size)
    fields: Any = summarise(
        moments, n, sampler.unit, target=target, setup=sampler.setup, setup_evals=evals, missed=missed
    )
    table = (
        None if sampler.scores is None else sampler.scores.from_moments(terms, n, fields["pf"], sampler.unit)
    )
    return ImportanceResult(**fields, sensitivities=table)
