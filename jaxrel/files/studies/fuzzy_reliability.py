"""The study of a pipe with fuzzy inputs: the bounds of pf by age, mode and membership level."""

from dataclasses import dataclass

import numpy as np
import pydantic

from jaxrel.files.studies.frame import Context, Outcome
from jaxrel.files.studies.fuzzy import Analysis, FuzzyStudy, Levels, bounds_table, in_doubt, modes_and_system
from jaxrel.files.studies.pipe import Years
from jaxrel.fuzzy import FuzzyResult
from jaxrel.pipelines.buried import BuriedPipe


@dataclass(frozen=True)
class Findings:
    pipe: BuriedPipe
    years: np.ndarray
    modes: tuple[str, ...]
    result: FuzzyResult
    """By age, mode and level."""


class FuzzyReliabilityStudy(FuzzyStudy):
    years: Years
    levels: Levels = pydantic.Field(11, validate_default=True)  # type: ignore[assignment]
    analysis: Analysis = Analysis()

    outputs = ("bounds.csv",)

    def run(self, context: Context) -> Outcome:
        pipe, years = self.fuzzy_pipe(), np.array(self.years)
        modes, problem = modes_and_system(pipe)
        self.analysis.check_size(pipe, len(years) * len(modes), len(self.levels))
        result = self.analysis.bounds(problem, years, self.levels, context)
        summary = [f"pf at {years[-1]:g} years, level {result.alpha[0]:g}:"]
        summary += [
            f"  {mode:<{max(map(len, modes))}}  {low:.2e} to {high:.2e}"
            for mode, low, high in zip(
                modes, result.pf_lower[-1, :, 0], result.pf_upper[-1, :, 0], strict=True
            )
        ]
        if doubtful := in_doubt(result):
            summary.append(
                f"Caution: {doubtful} bounds are not ok. The status columns of bounds.csv say why."
            )
        return Outcome(
            {"bounds.csv": bounds_table(result, years, modes)},
            self.assumptions(pipe) | {"method": self.analysis.words()},
            summary,
            {"bounds_not_ok": doubtful, "calls": int(result.n_evals.sum())},
            Findings(pipe, years, modes, result),
        )


STUDY = FuzzyReliabilityStudy
