"""The study of a pipe with fuzzy inputs: the bounds of pf by age, mode and membership level."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic

from jaxrel.files.studies.fuzzy import Analysis, FuzzyStudy, Levels, bounds_table
from jaxrel.files.studies.pipe import Years
from jaxrel.fuzzy import FuzzyResult
from jaxrel.pipelines.buried import BuriedPipe


@dataclass(frozen=True)
class FuzzyReliabilityFindings:
    pipe: BuriedPipe
    years: np.ndarray
    modes: tuple[str, ...]
    result: FuzzyResult
    """By age, mode and level."""

    def tables(self) -> dict[str, Any]:
        """The CSV files by name."""
        return {"bounds.csv": bounds_table(self.result, self.years, self.modes)}


class FuzzyReliabilityStudy(FuzzyStudy):
    years: Years
    levels: Levels = pydantic.Field(11, validate_default=True)  # type: ignore[assignment]
    analysis: Analysis = Analysis()

    outputs = ("bounds.csv",)


STUDY = FuzzyReliabilityStudy
