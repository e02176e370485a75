"""The inner loop for cases that importance sampling cannot score: subset simulation, and `estimate` for the answer."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.fuzzy._inner.interface import (
    NO_FAILURE_SCORE,
    Estimates,
    Inner,
    Scores,
    as_row,
    is_unreached,
    joined,
)
from jaxrel.fuzzy._inner.variants import PATIENCE, Variants
from jaxrel.methods._mcmc.levels import Layout, run_levels
from jaxrel.methods._sampling.cross_check import AGREEMENT
from jaxrel.methods.estimate import estimate
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.model.status import Status, without_warnings
from jaxrel.numerics.batching import RowKernel
from jaxrel.numerics.host.context import hosting
from jaxrel.numerics.random import Stream

_LAYOUT = Layout(chains=200, length=10, max_levels=32)
_ROOM = 2**22 // _LAYOUT.size  # variants times random elements whose samples are held at once
# The labels of the runs that are averaged. Label 0 is for the final check.
_SCORING_RUNS, _COMPARING_RUNS = range(1, 13), range(100, 164)


class SubsetRuns(NamedTuple):
    """A subset simulation of each variant."""

    probability: np.ndarray
    """Of g <= threshold, which is failure if the threshold is 0."""
    threshold: np.ndarray
    cov: np.ndarray
    reached: np.ndarray
    n_nan: np.ndarray
    valid: np.ndarray
    points: np.ndarray
    """The samples of the last level, as columns."""
    failed: np.ndarray

    @property
    def upper_limit(self) -> np.ndarray:
        """Above pf, whether or not failure was reached."""
        return np.minimum(self.probability * np.exp(AGREEMENT * np.sqrt(np.log1p(self.cov**2))), 1.0)


def _simulate(problem: Problem, stream: Stream, label: Array) -> tuple[SubsetRuns, Array]:
    space = Space.of(problem).for_sampling()
    run = run_levels(space.margins, space.size, stream.fold(label), _LAYOUT)
    fields = run.probability, run.threshold, run.cov, run.reached, run.n_nan, space.valid
    return SubsetRuns(*fields, run.points, run.g.ravel() <= 0), run.n_evals  # type: ignore[arg-type]


_SIMULATE = RowKernel(_simulate, in_turn=True, patience=PATIENCE)


class SubsetInner(Inner):
    def __init__(self, variants: Variants, key: Array, target: float) -> None:
        self._variants, self._key, self._target = variants, key, target
        self.seed = tuple(np.asarray(jax.random.key_data(key)).tolist())
        """The key, for NumPy's generator."""
        with hosting():
            self._stream = Stream.from_key(key)

    def simulate(
        self, case: np.ndarray, point: np.ndarray, label: int, keep_points: bool = True
    ) -> SubsetRuns:
        """One run for each variant, from the random numbers of this label."""

        def of_group(rows: np.ndarray) -> SubsetRuns:
            shared = self._stream, np.int64(label)
            runs, calls = self._variants.run(_SIMULATE, 2, case[rows], point[rows], shared=shared)
            self._variants.spend(case[rows], calls)
            return runs if keep_points else runs._replace(points=runs.points[:, :0].copy())

        return joined(map(of_group, self._variants.groups(len(case), _ROOM)))

    def _pooled(self, case: np.ndarray, point: np.ndarray, labels: range) -> Scores:
        runs = [self.simulate(case, point, label, keep_points=False) for label in labels]
        pf = np.mean([np.where(run.reached, run.probability, 0.0) for run in runs], axis=0)
        noise = np.sqrt(np.mean([run.cov**2 for run in runs], axis=0) / len(runs))
        unknown = ~runs[0].valid | np.any([run.n_nan for run in runs], axis=0)
        # Where failure was not reached, the last threshold still shows the search which way to go.
        unreached = NO_FAILURE_SCORE - np.arcsinh(np.nan_to_num(runs[0].threshold))
        return Scores(
            value=np.where(unknown, np.nan, np.log(pf, out=unreached, where=pf > 0)),
            noise=np.where(pf > 0, noise, 0.0),
            doubt=np.where(unknown, np.inf, -np.inf),
            code=np.where(runs[0].valid, Status.NAN_IN_LIMIT_STATE.code, Status.INVALID_INPUT.code),
        )

    def score(self, case: np.ndarray, point: np.ndarray) -> Scores:
        return self._pooled(case, point, _SCORING_RUNS)

    def compare(self, case: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._pooled(case, point, _COMPARING_RUNS).value

    def estimate(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        runs, count = self.simulate(case, point, 0, keep_points=False), len(case)
        answer = Estimates(
            pf=np.zeros(count),
            cov=np.full(count, np.inf),
            low=np.zeros(count),
            high=runs.upper_limit,
            code=np.full(count, Status.NO_FAILURES.code),
        )
        self.fill_by_estimate(
            answer, np.flatnonzero(runs.reached | (runs.n_nan > 0) | ~runs.valid), case, point
        )
        return answer

    def estimate_one(self, case: int, point: np.ndarray, target_cov: float) -> Estimates:
        """What `estimate` finds for one variant."""
        with without_warnings():  # its status is passed on
            *fields, calls = as_row(
                estimate(self._variants.one(case, point), key=self._key, target_cov=target_cov)
            )
        self._variants.spend(np.asarray(case), calls)
        return Estimates._make(map(np.asarray, fields))

    def fill_by_estimate(
        self, answer: Estimates, rows: np.ndarray, case: np.ndarray, point: np.ndarray
    ) -> None:
        """Replace these rows of the answer by the results of `estimate`."""
        for row in rows:
            for column, value in zip(
                answer, self.estimate_one(case[row], point[row], self._target), strict=True
            ):
                column[row] = value
            if is_unreached(answer.code[row]):
                answer.low[row], answer.high[row] = 0.0, 1.0
