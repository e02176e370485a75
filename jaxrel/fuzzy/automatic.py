"""The default inner loop: importance sampling at every failure region, with subset simulation as its check.

What the check leaves in doubt goes to `estimate`. `Patient` is for cases in which the search itself cannot
trust importance sampling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.fuzzy.estimators import NOTHING, Estimates, Inner, Scores, as_row, is_unreached
from jaxrel.fuzzy.regions import Regions, find_regions
from jaxrel.fuzzy.variants import Kernel, Variants
from jaxrel.fuzzy.weighing import Plan, Weighed, log_weights, weigh
from jaxrel.methods._mcmc.levels import Layout, run_levels
from jaxrel.methods.estimate import estimate
from jaxrel.model.problem import Problem
from jaxrel.model.space import Space
from jaxrel.model.status import Status, without_warnings
from jaxrel.numerics.intervals import Z_95
from jaxrel.numerics.random import Stream
from jaxrel.numerics.tracing import lean_jit

_LAYOUT = Layout(chains=200, length=10, max_levels=32)
_SEARCH_COV = 0.06
_NAN_SHARE = 0.005  # of pf: probability where g is NaN that changes nothing
_AGREEMENT = 4.0  # standard errors
_COMMON = 0.05  # from this pf up, the samples themselves reach every region that matters
ROUGH = Status.DEGENERATE_WEIGHTS.code
"""The code of a variant that importance sampling could not score."""


class _Subset(NamedTuple):
    probability: np.ndarray
    """Of g <= threshold, which is failure if the threshold is 0."""
    threshold: np.ndarray
    cov: np.ndarray
    n_nan: np.ndarray
    valid: np.ndarray
    points: np.ndarray
    failed: np.ndarray

    @property
    def reached(self) -> np.ndarray:
        return (self.threshold <= 0) & (self.n_nan == 0)

    @property
    def limit(self) -> np.ndarray:
        """Above pf, whether or not failure was reached."""
        return np.minimum(self.probability * np.exp(_AGREEMENT * np.sqrt(np.log1p(self.cov**2))), 1.0)


def _simulate(problem: Problem, key: Array, label: Array) -> tuple[_Subset, Array]:
    space = Space.of(problem).for_sampling()
    run = run_levels(space.margins, space.size, Stream.from_key(key).fold(label), _LAYOUT)
    fields = run.probability, run.threshold, run.cov, run.n_nan, space.valid, run.points, run.g.ravel() <= 0
    return _Subset(*fields), run.n_evals  # type: ignore[arg-type]


_SIMULATE = Kernel(_simulate, lean_jit, in_turn=True)


class Automatic(Inner):
    def __init__(self, variants: Variants, key: Array, target: float, negligible: float) -> None:
        self._variants, self._target, self._negligible = variants, target, negligible
        self._key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
        self._seed = tuple(np.asarray(jax.random.key_data(self._key)).tolist())

    def _sample(self, case: np.ndarray, point: np.ndarray, stage: int) -> tuple[Regions, Weighed]:
        """Stage 0 is the search's, and the others are precise."""
        target = self._target if stage else _SEARCH_COV
        most = int(np.clip(64 * (0.02 / target) ** 2, 64, 16384)) if stage else 8
        regions = find_regions(self._variants, case, point, thorough=stage > 0)
        plan = Plan((*self._seed, stage), 4 if stage else 1, most, target, np.log(self._negligible))
        return regions, weigh(self._variants, case, point, regions, plan)

    def _subset(self, case: np.ndarray, point: np.ndarray, label: int, keep_points: bool = True) -> _Subset:
        parts = []
        for rows in self._chunks(len(case), 2**22 // _LAYOUT.size):
            shared = self._key, np.int64(label)
            run, calls = self._variants.run(_SIMULATE, 2, case[rows], point[rows], shared=shared)
            self._variants.spend(case[rows], calls)
            parts.append(run if keep_points else run._replace(points=run.points[:, :0].copy()))
        return _Subset(*map(np.concatenate, zip(*parts, strict=True)))

    def _chunks(self, total: int, room: int = 2**15) -> list[np.ndarray]:
        """Groups of variants that keep the memory in bounds."""
        return np.array_split(np.arange(total), -(-total // max(room // max(self._variants.size, 8), 1)))

    def score(self, case: np.ndarray, point: np.ndarray) -> Scores:
        parts = [self._score(*self._sample(case[rows], point[rows], 0)) for rows in self._chunks(len(case))]
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    def _score(self, regions: Regions, found: Weighed) -> Scores:
        from scipy.special import log_ndtr

        slope = np.arcsinh(np.nan_to_num(found.margin))  # the search needs one where pf has none
        value = np.where(found.log_pf > -1e-9, -1e-4 * slope, np.maximum(found.log_pf, NOTHING - slope))
        nan = np.maximum(found.log_nan, log_ndtr(-regions.nan_distance)) - np.log(_NAN_SHARE)
        rough = regions.crowded | (
            (found.cov > 3 * _SEARCH_COV) & ((regions.n_centres > 0) | (value > NOTHING / 2))
        )
        guess = np.where(value > NOTHING / 2, value, -0.5 * np.sum(regions.centres[:, 0] ** 2, axis=1))
        rough = np.where(rough & (guess > np.log(self._negligible)), guess + 3, -np.inf)
        code = np.select(
            [~regions.valid, nan > rough], [Status.INVALID_INPUT.code, Status.NAN_IN_LIMIT_STATE.code], ROUGH
        )
        return Scores(
            np.where(regions.valid & (regions.nan_distance > 0), value, np.nan),
            np.where(value > NOTHING / 2, np.minimum(found.cov, 0.5), 0.0),
            np.where(regions.valid, np.maximum(nan, rough), np.inf),
            code,
        )

    def compare(self, case: np.ndarray, point: np.ndarray) -> np.ndarray:
        parts = [self._score(*self._sample(case[rows], point[rows], 1)) for rows in self._chunks(len(case))]
        return np.concatenate([part.value for part in parts])

    def settle(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        chunks = self._chunks(len(case), 2**13)
        parts = [self._settle(case[rows], point[rows], outermost[rows]) for rows in chunks]
        return Estimates(*map(np.concatenate, zip(*parts, strict=True)))

    def _settle(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        from scipy.special import log_ndtr

        regions, found = self._sample(case, point, 2)
        seen, log_floor = found.log_pf > -np.inf, np.log(self._negligible)
        pf, cov = (
            np.where(seen, np.maximum(np.exp(found.log_pf), np.finfo(float).tiny), 0.0),
            found.cov.copy(),
        )
        spread = Z_95 * np.sqrt(np.log1p(cov**2))
        low, high = (
            pf * np.exp(-spread),
            np.minimum(np.exp(np.minimum(found.log_pf + np.minimum(spread, 1e3), 0)), 1.0),
        )
        low = np.where(pf == 1, np.minimum(low, 0.05 ** (1 / found.samples)), low)
        nan = np.maximum(found.log_nan, log_ndtr(-regions.nan_distance))
        spoilt = nan > np.maximum(found.log_pf + np.log(_NAN_SHARE), log_floor)
        code = np.select(
            [~regions.valid, spoilt],
            [Status.INVALID_INPUT.code, Status.NAN_IN_LIMIT_STATE.code],
            Status.OK.code,
        )
        small = seen & (found.log_pf < log_floor - 3)
        high = np.where(small & np.isinf(cov), self._negligible, np.maximum(high, pf))
        doubtful = (code == 0) & seen & ~small & ((cov > self._target) | regions.crowded)

        rows = np.flatnonzero((code == 0) & (~seen | (outermost & ~doubtful & ~small & (pf < _COMMON))))
        runs = self._subset(case[rows], point[rows], 0) if rows.size else None
        for i, row in enumerate(rows):
            run = _Subset(*(field[i] for field in runs or ()))
            if run.n_nan:
                doubtful[row] = True
            elif not run.reached:
                if not seen[row]:
                    code[row], high[row] = Status.NO_FAILURES.code, run.limit
            else:
                doubtful[row] = not seen[row] or self._disputes(run, regions, found, int(row))
        unknown = ~regions.valid | spoilt
        answer = Estimates._make([*np.where(unknown, np.nan, (pf, cov, low, high)), code])
        self._estimate(case, point, np.flatnonzero(doubtful), answer)
        return answer

    def _disputes(self, run: _Subset, regions: Regions, found: Weighed, row: int) -> bool:
        """Whether subset simulation finds more, or fails where one sample would upset the estimate.

        If it finds less it has lost a region, for sound weights can fall short but cannot well overshoot.
        """
        gap = np.log(run.probability) - found.log_pf[row]
        weights = log_weights(
            regions.centres[row, : max(regions.n_centres[row], 1)], run.points[:, run.failed]
        )
        neglected = np.mean(weights > found.log_pf[row] + np.log(found.samples[row] * self._target))
        error = np.sqrt(np.log1p(run.cov**2) + found.cov[row] ** 2)
        return bool(gap > _AGREEMENT * error or neglected * np.exp(gap) > 2 * self._target)

    def _estimate(self, case: np.ndarray, point: np.ndarray, rows: np.ndarray, answer: Estimates) -> None:
        """Fill these rows of the answer by `estimate`."""
        for row in rows:
            with without_warnings():  # its status is passed on
                result = estimate(
                    self._variants.one(case[row], point[row]), key=self._key, target_cov=self._target
                )
            *fields, calls = as_row(result)
            self._variants.spend(case[row], calls)
            for column, value in zip(answer, fields, strict=True):
                column[row] = value
            if is_unreached(answer.code[row]):
                answer.low[row], answer.high[row] = 0.0, 1.0


class Patient(Automatic):
    """Pooled subset simulations for the search, and `estimate` for the answer."""

    def _pooled(self, case: np.ndarray, point: np.ndarray, labels: range) -> Scores:
        runs = [self._subset(case, point, label, keep_points=False) for label in labels]
        pf = np.mean([np.where(run.reached, run.probability, 0.0) for run in runs], axis=0)
        noise = np.sqrt(np.mean([run.cov**2 for run in runs], axis=0) / len(runs))
        unknown = ~runs[0].valid | np.any([run.n_nan for run in runs], axis=0)
        value = np.where(
            pf > 0, np.log(np.maximum(pf, 1e-300)), NOTHING - np.arcsinh(np.nan_to_num(runs[0].threshold))
        )
        code = np.where(runs[0].valid, Status.NAN_IN_LIMIT_STATE.code, Status.INVALID_INPUT.code)
        return Scores(
            np.where(unknown, np.nan, value),
            np.where(pf > 0, noise, 0.0),
            np.where(unknown, np.inf, -np.inf),
            code,
        )

    def score(self, case: np.ndarray, point: np.ndarray) -> Scores:
        return self._pooled(case, point, range(1, 13))

    def compare(self, case: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._pooled(case, point, range(100, 164)).value

    def settle(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        run = self._subset(case, point, 0, keep_points=False)
        zero = np.zeros(len(case))
        answer = Estimates(
            zero, zero + np.inf, zero.copy(), run.limit, np.full(len(case), Status.NO_FAILURES.code)
        )
        self._estimate(case, point, np.flatnonzero(run.reached | (run.n_nan > 0) | ~run.valid), answer)
        return answer
