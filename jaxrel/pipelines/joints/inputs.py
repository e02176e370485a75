"""The kinds of random input of a joint, as validated tables of settings."""

from statistics import NormalDist
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from jaxrel.pipelines.validation import Mistake, mistakes_in, similar_keys

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(gt=0, le=1)]
Family = Literal["normal", "lognormal", "gumbel", "weibull", "gamma"]


class Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except pydantic.ValidationError as error:
            raise ValueError("; ".join(map(self._explain, mistakes_in(error, type(self))))) from None

    @classmethod
    def _explain(cls, mistake: Mistake) -> str:
        key, kind, reason, given, known_keys = mistake
        if kind == "unknown key":
            near = similar_keys(key, known_keys, most=1)
            cure = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(known_keys)}"
            return f"{key} is not a known key ({cure})"
        if kind == "failed check":  # one below, or that of a table inside this one
            return "; ".join(f"{key}.{part}" if key else part for part in reason.split("; "))
        return f"{key} {reason}{' of settings' * (kind == 'not a table')}, not {given!r}"


class _Input(Table):
    within: Literal["shared", "independent"] | float = "shared"

    @pydantic.field_validator("within", mode="before")
    @classmethod
    def _check_within(cls, value: Any) -> Any:
        number = isinstance(value, int | float) and not isinstance(value, bool)
        if not (0 <= value <= 1 if number else value in ("shared", "independent")):
            raise ValueError(f"should be 'shared', 'independent' or a correlation from 0 to 1, not {value!r}")
        return value

    @classmethod
    def _explain(cls, mistake: Mistake) -> str:
        return f"within {mistake.reason}" if mistake.key == "within" else super()._explain(mistake)

    @property
    def correlation(self) -> float:
        """Between any two features of a joint, in normal space."""
        return float(self.within == "shared") if isinstance(self.within, str) else self.within

    def _dependence(self) -> str:
        words = {1.0: "one value a joint", 0.0: "independent between features"}
        return words.get(self.correlation, f"correlation {self.correlation:g} between features")


class Scatter(_Input):
    """A random factor on a nominal value. A ``cov`` of 0 fixes it at its mean.

    ``within`` a joint the factor is ``"shared"``, ``"independent"``, or has the given correlation between
    any two features (a Gaussian copula). The same holds for ``Sizing`` and ``Growth``.
    """

    distribution: Family = "normal"
    mean: Positive = 1.0
    cov: Annotated[NonNegative, Field(le=3)] = 0.0

    def describe(self, unit: str) -> str:
        if self.cov == 0:
            return f"fixed at {self.mean:g}{unit}"
        spread = f"COV {100 * self.cov:g} %"
        return f"{self.distribution}, mean {self.mean:g}{unit}, {spread}; {self._dependence()}"


class Growth(Scatter):
    """Growth since the inspection, in mm; ``mean`` and ``cov`` are those of the first year.

    ``"linear"`` is rate × t and ``"power"`` is rate × t^``exponent``, with a random rate. A
    ``"gamma-process"`` adds an independent gamma increment each year, at an even pace within the year.
    """

    law: Literal["linear", "power", "gamma-process"] = "linear"
    mean: NonNegative = 0.2
    exponent: Annotated[Number, Field(ge=0.05, le=4)] = 1.0

    @pydantic.model_validator(mode="after")
    def _check_law(self) -> Self:
        if self.law != "power" and self.exponent != 1:
            raise ValueError(f"exponent needs law = 'power', not {self.law!r}")
        if self.law == "power" and "exponent" not in self.model_fields_set:
            raise ValueError("exponent is needed with law = 'power' (0.5 is square-root growth)")
        if self.law == "gamma-process":
            if "distribution" in self.model_fields_set and self.distribution != "gamma":
                raise ValueError(f"distribution of a gamma process is 'gamma', not {self.distribution!r}")
            self.__dict__["distribution"] = "gamma"
        return self

    def describe(self, unit: str) -> str:
        if self.law == "power":
            return f"rate × t^{self.exponent:g}, the rate {super().describe(f'{unit}^{self.exponent:g}')}"
        start = "linear, the rate" if self.law == "linear" else "gamma process, each year's increment"
        return f"{start} {super().describe(unit)}"


class Sizing(_Input):
    """True size = ``intercept`` + ``slope`` × reported + a normal error, floored at 0.

    Depths are in per cent of the nominal wall and lengths in mm. The error is within ±``tolerance`` with
    probability ``confidence``, unless its ``std``, or its ``cov`` relative to the size, is given instead.
    """

    tolerance: NonNegative = 10.0
    confidence: Annotated[Number, Field(gt=0, lt=1)] = 0.8
    std: NonNegative | None = None
    cov: NonNegative | None = None
    intercept: Number = 0.0
    slope: Positive = 1.0
    within: Literal["shared", "independent"] | float = "independent"

    @pydantic.model_validator(mode="after")
    def _check_spread(self) -> Self:
        given = [key for key in ("tolerance", "std", "cov") if key in self.model_fields_set]
        given = [key for key in given if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each set the sizing error: give only one")
        return self

    def moments(self, reported: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mean and deviation of the true sizes. A feature's own ``tolerance`` wins unless it is NaN."""
        mean = self.intercept + self.slope * reported
        std = self._std(self.tolerance) if self.std is None else self.std
        std = std if self.cov is None else self.cov * np.abs(mean)
        return mean, np.where(np.isnan(tolerance), std, self._std(tolerance))

    def _std(self, tolerance: Any) -> Any:
        return tolerance / NormalDist().inv_cdf(0.5 + self.confidence / 2)

    def describe(self, unit: str) -> str:
        biased = (self.intercept, self.slope) != (0, 1)
        centre = f"{self.intercept:g}{unit} + {self.slope:g} × reported" if biased else "reported"
        if self.cov is not None:
            spread = f"COV {100 * self.cov:g} %"
        elif self.std is not None:
            spread = f"sd {self.std:.3g}{unit}"
        else:
            spread = f"±{self.tolerance:g}{unit} at {100 * self.confidence:g} %"
            spread += f" (sd {self._std(self.tolerance):.3g})"
        return f"{centre} + normal error, {spread}, floored at 0; {self._dependence()}"
