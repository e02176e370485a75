"""A network's sections, and the year, method and priority of each one's renewal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.model.status import Status, warn
from jaxrel.model.values import as_count, check_choice
from jaxrel.numerics.progress import Progress, silent
from jaxrel.pipelines.buried import BuriedPipe, Curves
from jaxrel.pipelines.buried.estimators import Estimator
from jaxrel.pipelines.buried.over_time import curves_of
from jaxrel.pipelines.buried.pipe import nominal
from jaxrel.pipelines.renewal import costs, ratings

PROBABILITIES = ("system", "upper-bound")
# The paper gives no limits between a low, a medium and a high impact. These are in mm.
_CLASSES = {"diameter": (900.0, 1800.0), "cover": (3000.0, 10_000.0)}


@dataclass(frozen=True, kw_only=True)
class Section:
    """A stretch of pipe that is renewed as one. Costs are for the whole of it, and maintenance is a year's."""

    name: str
    pipe: BuriedPipe
    capital_cost: float
    maintenance_cost: float
    failure_cost: float
    soil: str
    """"clay", "gravel" or "sand"."""
    groundwater: str
    """"below", "level" or "above". It sets the soil loss; the load comes from the pipe's own input."""
    location: str
    """The impact of a failure: "low", "medium" or "high", as for the next four."""
    function: str
    seismic: str
    size: str | None = None
    """Unless given: low up to a diameter of 900 mm, and high above 1,800 mm."""
    depth: str | None = None
    """Unless given: low up to 3 m of cover, and high above 10 m."""
    installed: float = np.nan
    """The calendar year."""

    def __post_init__(self) -> None:
        if not isinstance(self.pipe, BuriedPipe):
            raise ValueError(
                f"Section {self.name}: pipe must be a BuriedPipe, not {type(self.pipe).__name__}."
            )
        try:
            ratings.soil_loss(self.soil, self.groundwater)
            self.weighted_impact()
            self.life_cycle_cost([0.0], 0.0, "annual")
        except ValueError as error:
            raise ValueError(f"Section {self.name}: {error}") from None

    def weighted_impact(self) -> float:
        size, depth = (
            tuple(ratings.DEGREES)[np.searchsorted(limits, nominal(self.pipe.inputs.get(name, 0.0)))]
            for name, limits in _CLASSES.items()
        )
        return ratings.weighted_impact(
            location=self.location,
            soil=ratings.SOILS[self.soil],
            size=self.size or size,
            depth=self.depth or depth,
            function=self.function,
            seismic=self.seismic,
        )

    def life_cycle_cost(self, pf: Any, discount: float, risk: str) -> np.ndarray:
        prices = {
            "capital": self.capital_cost,
            "maintenance": self.maintenance_cost,
            "failure": self.failure_cost,
        }
        return costs.life_cycle_cost(pf, **prices, discount=discount, risk=risk)


@dataclass(frozen=True)
class Renewals:
    """The arrays have a row for each section, and those over ages a column for each of 1, 2, ..."""

    sections: Sequence[Section]
    curves: list[Curves]
    pf: np.ndarray
    """The probability that the costs were computed from."""
    life_cycle_cost: np.ndarray
    annual_cost: np.ndarray
    year: np.ndarray
    """The best age to renew at; NaN if a probability is unknown."""
    status: list[str]
    """"ok"; "horizon" if the cost still falls in the last year; "in doubt" or "unknown" from the curves."""
    rounding: str
    age: np.ndarray
    """This year's; NaN where it is not known."""

    def columns(self) -> dict[str, list[Any]]:
        """One row for each section: renewals.csv. Rank 1 is the most urgent."""
        rows = [self._row(i) for i in range(len(self.sections))]

        def urgency(row: dict[str, Any]) -> tuple[float, ...]:
            if row["priority"] is None:  # unknown is not safe
                return (-1,)
            when = row["renewal_year"] if np.isnan(row["calendar_year"]) else row["calendar_year"]
            return (
                ratings.PRIORITIES.index(row["priority"]),
                -row["condition_grade"],
                -row["weighted_impact"],
                when,
            )

        for rank, row in enumerate(sorted(rows, key=urgency), 1):
            row["rank"] = rank
        return {name: [row[name] for row in rows] for name in rows[0]}

    def _row(self, i: int) -> dict[str, Any]:
        section, year = self.sections[i], float(self.year[i])
        known = not np.isnan(year)
        then = lambda values: float(values[i, int(year) - 1]) if known else np.nan
        weighted, loss = section.weighted_impact(), ratings.soil_loss(section.soil, section.groundwater)
        rating = ratings.impact_rating(weighted)
        age, curves = float(self.age[i]), self.curves[i]
        # A section that is past its best age is rated as it is now.
        index = ratings.condition_index(np.fmax(year, age)) if known else np.nan
        grade = ratings.condition_grade(index, self.rounding) if known else None
        return {
            "section": section.name,
            "renewal_year": year,
            "calendar_year": section.installed + year,
            "years_overdue": float(np.maximum(age - year, 0.0)),
            "equivalent_annual_cost": then(self.annual_cost),
            "life_cycle_cost": then(self.life_cycle_cost),
            "pf": then(self.pf),
            "pf_now": np.nan if np.isnan(age) else float(np.interp(age, curves.years, curves.pf["system"])),
            "weighted_impact": weighted,
            "impact_rating": rating,
            "condition_index": index,
            "condition_grade": grade,
            "soil_loss": loss,
            "renewal_method": grade and ratings.renewal_method(grade, loss),
            "priority": grade and ratings.renewal_priority(grade, rating),
            "rank": 0,
            "status": self.status[i],
        }


def plan_renewals(
    sections: Sequence[Section],
    *,
    key: Array,
    discount: float,
    horizon: int = 100,
    this_year: float | None = None,
    probability: str = "system",
    risk: str = "cumulative",
    search: str = "exhaustive",
    rounding: str = "nearest",
    method: Any = "auto",
    progress: bool | Progress = silent,
    **settings: Any,
) -> Renewals:
    """For each section, the age at which renewal gives the least equivalent annual cost, and its ratings then.

    Args:
        horizon: the latest age considered.
        this_year: the calendar year. A section `installed` long enough ago is overdue, and is rated at its age.
        probability: the direct estimate for the "system", or the paper's "upper-bound".
        risk, search, rounding: as for `life_cycle_cost`, `best_renewal_year` and `condition_grade`.
        method, settings: as for `failure_over_time`.
        progress: True prints to standard error. A function is called with the kinds of pipe done and their total.
    """
    sections = list(sections)
    if not sections or not all(isinstance(section, Section) for section in sections):
        raise ValueError("sections must be a list of at least one Section.")
    check_choice(probability, "probability", PROBABILITIES)
    check_choice(risk, "risk", costs.RISKS)
    check_choice(search, "search", costs.SEARCHES)
    check_choice(rounding, "rounding", ratings.ROUNDINGS)
    costs.discount_factors(1, discount)
    horizon, installed = (
        as_count(horizon, "horizon"),
        np.array([section.installed for section in sections], float),
    )
    if this_year is None and not np.isnan(installed).all():
        raise ValueError(
            "Give this_year, to tell which of the sections with a year of installation are overdue."
        )
    age = np.maximum((this_year or np.nan) - installed, 0.0)
    ages = np.union1d(np.arange(horizon + 1.0), age[age > horizon])

    # Real networks repeat a few kinds of pipe many times.
    kinds = [_kind(section.pipe) for section in sections]
    pipes = dict(zip(kinds, (section.pipe for section in sections), strict=True))
    modes = ("system",) if probability == "system" else None
    found = curves_of(list(pipes.values()), ages, Estimator.of(method, key, settings), key, modes, progress)
    by_kind = dict(zip(pipes, found, strict=True))
    curves = [by_kind[kind] for kind in kinds]

    pf = np.array([c.bounds[1] if modes is None and c.bounds else c.pf["system"] for c in curves])[
        :, 1 : horizon + 1
    ]
    life = np.array(
        [section.life_cycle_cost(row, discount, risk) for section, row in zip(sections, pf, strict=True)]
    )
    annual = np.array([costs.equivalent_annual_cost(row, discount) for row in life])
    year = np.array(
        [
            np.nan if np.isnan(row).any() else costs.best_renewal_year(row, search=search, key=key)
            for row in annual
        ],
        float,
    )
    status = [_status(c, y, horizon) for c, y in zip(curves, year, strict=True)]
    if doubtful := [
        s.name for s, word in zip(sections, status, strict=True) if word in ("unknown", "in doubt")
    ]:
        warn(f"Not every renewal year is ok, for example that of {doubtful[0]}: see status and curves.")
    return Renewals(sections, curves, pf, life, annual, year, status, rounding, age)


def _kind(pipe: BuriedPipe) -> Any:
    leaves, structure = jax.tree.flatten(pipe)
    return structure, b"".join(np.asarray(leaf).tobytes() for leaf in leaves)


def _status(curves: Curves, year: float, horizon: int) -> str:
    if np.isnan(year):
        return "unknown"
    # The choice rests on the ages up to it and the one after.
    if np.any(curves.status["system"][1 : int(year) + 2] != Status.OK):
        return "in doubt"
    return "horizon" if year == horizon else "ok"
