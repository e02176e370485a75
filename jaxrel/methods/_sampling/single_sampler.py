"""The base of the samplers that work in float32."""

import abc
from typing import Any, ClassVar

from jax import Array

from jaxrel.methods._sampling.sampler import SpaceSampler
from jaxrel.model import single
from jaxrel.model.space import sampled
from jaxrel.model.values import check_choice
from jaxrel.numerics.fusion import stored
from jaxrel.numerics.host import per_sample


def read_precision(precision: Any, *, sensitivities: bool) -> bool:
    """Whether single precision is asked for."""
    check_choice(precision, "precision", ("double", "single"))
    if precision == "single" and sensitivities:
        raise ValueError('sensitivities=True needs precision="double": its scores are worked out in float64.')
    return precision == "single"


class SingleSampler(SpaceSampler):
    """Its sums hold `Witnesses`, which `rounding_check` evaluates again in float64."""

    has_short_loops: ClassVar[bool] = True

    @abc.abstractmethod
    def draw(self, index: Array, *, in_float64: bool) -> tuple[single.Sources, Array]:
        """The random numbers of the samples `index`, and the logarithms of their weights."""

    def in_single(self, index: Array) -> tuple[Array, Array]:
        """g at the samples `index` and the logarithms of their weights, in float32."""

        def evaluate() -> tuple[Array, Array]:
            sources, log_weight = self.draw(index, in_float64=False)
            return per_sample(single.margin_in_single, self.space, sources), log_weight

        g, log_weight = stored(evaluate, index)
        return sampled(g), log_weight

    def in_double(self, index: Array) -> tuple[Array, Array]:
        """The same samples in float64, from their random bits on."""
        sources, log_weight = self.draw(index, in_float64=True)
        return per_sample(single.margin_in_double, self.space, sources), log_weight
