"""The default inner loop: importance sampling at every failure region, checked by subset simulation.

The outer search asks for thousands of probabilities, so the regions are found by `rays` and sampled by `sampling`,
which cost far less than `estimate`. A final probability that they leave in doubt goes to `estimate` all the same.
"""

import numpy as np
from jax import Array

from jaxrel.fuzzy._inner.interface import NO_FAILURE_SCORE, Estimates, Inner, Scores, joined, saw_failures
from jaxrel.fuzzy._inner.rays import Regions, find_regions
from jaxrel.fuzzy._inner.sampling import FAR_BELOW, Rounds, Sampled, sample
from jaxrel.fuzzy._inner.subset import SubsetInner, SubsetRuns
from jaxrel.fuzzy._inner.variants import Variants
from jaxrel.methods._sampling.cross_check import AGREEMENT, standard_errors_above
from jaxrel.methods._sampling.proposals import Mixture
from jaxrel.methods._sampling.weights import NEGLIGIBLE_NAN
from jaxrel.model.status import Status
from jaxrel.numerics.host.context import hosting
from jaxrel.numerics.intervals import log_interval

NOT_SCORED = Status.DEGENERATE_WEIGHTS.code
"""The code of a variant that importance sampling could not score."""

_SEARCH_COV, _SEARCH_ROUNDS = 0.06, 8  # the target of a score, and the most rounds of samples for it
_UNUSABLE_COV = 3 * _SEARCH_COV
_LARGEST_NOISE = 0.5  # that the outer search is told of
_UNSCORED_EXCESS = 3.0  # by which ln pf may exceed a rough guess
_CERTAIN = -1e-9  # the ln pf from which every sample has failed
_CERTAIN_SLOPE = 1e-4  # turns the mean margin into a score there, small beside any true change of ln pf

_FEWEST_FINAL_ROUNDS = 4
_USUAL_COV, _USUAL_ROUNDS, _MOST_ROUNDS = (
    0.02,
    64,
    2**14,
)  # the most rounds grow as 1 / target^2, from the usual
_COMMON = 0.05  # from this pf up, the samples themselves reach every region that matters
_CHECK_COV = 0.05  # the target of `estimate` where it looks for hidden regions

# Variants times random elements that are held at once.
_ROOM_TO_SCORE, _ROOM_TO_ESTIMATE = 2**15, 2**13

# Each use draws other random numbers.
_SCORING, _COMPARING, _ESTIMATING = range(3)


class ImportanceInner(Inner):
    """`target` is the COV of the final probabilities. One far below `negligible` is neither refined nor checked."""

    def __init__(self, variants: Variants, key: Array, target: float, negligible: float) -> None:
        self._variants, self._target, self.negligible = variants, target, negligible
        self.fallback = SubsetInner(variants, key, target)

    def _sample(self, case: np.ndarray, point: np.ndarray, use: int) -> tuple[Regions, Sampled]:
        seed, log_negligible = (*self.fallback.seed, use), np.log(self.negligible)
        if use == _SCORING:
            rounds = Rounds(seed, 1, _SEARCH_ROUNDS, _SEARCH_COV, log_negligible)
        else:
            most = np.clip(_USUAL_ROUNDS * (_USUAL_COV / self._target) ** 2, _USUAL_ROUNDS, _MOST_ROUNDS)
            rounds = Rounds(seed, _FEWEST_FINAL_ROUNDS, int(most), self._target, log_negligible)
        regions = find_regions(self._variants, case, point, thorough=use != _SCORING)
        return regions, sample(self._variants, case, point, regions, rounds)

    def _scores(self, case: np.ndarray, point: np.ndarray, use: int) -> Scores:
        groups = self._variants.groups(len(case), _ROOM_TO_SCORE)
        return joined(self._as_scores(*self._sample(case[rows], point[rows], use)) for rows in groups)

    def _as_scores(self, regions: Regions, found: Sampled) -> Scores:
        # Where no sample fails, or every one does, the mean margin still shows the search which way to go.
        slope = np.arcsinh(np.nan_to_num(found.mean_margin))
        value = np.maximum(found.log_pf, NO_FAILURE_SCORE - slope)
        value = np.where(found.log_pf > _CERTAIN, -_CERTAIN_SLOPE * slope, value)
        seen = saw_failures(value)

        unscored = regions.crowded | ((found.cov > _UNUSABLE_COV) & (seen | (regions.n_centres > 0)))
        guess = np.where(seen, value, -0.5 * np.sum(regions.centres[:, 0] ** 2, axis=1))
        unscored &= guess > np.log(self.negligible)
        unscored_doubt = np.where(unscored, guess + _UNSCORED_EXCESS, -np.inf)
        nan_doubt = _log_nan(regions, found) - np.log(NEGLIGIBLE_NAN)
        return Scores(
            value=np.where(regions.valid & (regions.nan_distance > 0), value, np.nan),
            noise=np.where(seen, np.minimum(found.cov, _LARGEST_NOISE), 0.0),
            doubt=np.where(regions.valid, np.maximum(nan_doubt, unscored_doubt), np.inf),
            code=np.select(
                [~regions.valid, nan_doubt > unscored_doubt],
                [Status.INVALID_INPUT.code, Status.NAN_IN_LIMIT_STATE.code],
                NOT_SCORED,
            ),
        )

    def score(self, case: np.ndarray, point: np.ndarray) -> Scores:
        return self._scores(case, point, _SCORING)

    def compare(self, case: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._scores(case, point, _COMPARING).value

    def estimate(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        groups = self._variants.groups(len(case), _ROOM_TO_ESTIMATE)
        return joined(self._estimate(case[rows], point[rows], outermost[rows]) for rows in groups)

    def _estimate(self, case: np.ndarray, point: np.ndarray, outermost: np.ndarray) -> Estimates:
        regions, found = self._sample(case, point, _ESTIMATING)
        seen = found.log_pf > -np.inf
        small = seen & (found.log_pf < np.log(self.negligible) - FAR_BELOW)
        answer = self._as_estimates(regions, found, small)
        known = answer.code == Status.OK.code
        doubtful = known & seen & ~small & ((found.cov > self._target) | regions.crowded)

        # Subset simulation checks the ends of each range, and wherever no failure was seen.
        checked = known & (~seen | (outermost & ~doubtful & ~small & (answer.pf < _COMMON)))
        if (rows := np.flatnonzero(checked)).size:
            runs = self.fallback.simulate(case[rows], point[rows], label=0)
            for row, *fields in zip(rows, *runs, strict=True):
                run = SubsetRuns(*fields)
                if run.n_nan or run.reached:
                    doubtful[row] = run.n_nan or not seen[row] or self._disputes(run, regions, found, row)
                elif not seen[row]:
                    answer.code[row], answer.high[row] = Status.NO_FAILURES.code, run.upper_limit
        self.fallback.fill_by_estimate(answer, np.flatnonzero(doubtful), case, point)
        return answer

    def flag_hidden_regions(self, point: np.ndarray, answer: Estimates) -> None:
        """Let `estimate` look for a region that rays and slopes do not lead to, at the least and the greatest rare pf.

        If it finds one, the search for the bounds was blind to it too, so every rare bound is flagged, in place.
        The arguments run by case, side and level.
        """
        rare = (answer.code == Status.OK.code) & (answer.pf < _COMMON)
        if not rare.any():
            return
        greatest = np.where(rare, answer.pf, -1.0).argmax()
        counted = rare & (answer.pf > self.negligible)
        least = np.where(counted, answer.pf, 1.0).argmin() if counted.any() else greatest
        for place in zip(*np.unravel_index(np.unique([greatest, least]), rare.shape), strict=True):
            check = self.fallback.estimate_one(place[0], point[place], _CHECK_COV)
            with hosting():
                gap = standard_errors_above(check.pf, check.cov, answer.pf[place], answer.cov[place])
            if gap > AGREEMENT or check.code == Status.SEVERAL_REGIONS.code:
                answer.code[rare] = Status.SEVERAL_REGIONS.code
                return

    @hosting()
    def _as_estimates(self, regions: Regions, found: Sampled, small: np.ndarray) -> Estimates:
        pf = np.where(found.log_pf > -np.inf, np.maximum(np.exp(found.log_pf), np.finfo(float).tiny), 0.0)
        low, high = log_interval(pf, found.cov)  # type: ignore[arg-type]
        ends = (
            np.where(pf == 1, np.minimum(low, 0.05 ** (1 / found.samples)), low),
            np.where(np.isinf(found.cov) & (small | (pf == 0)), self.negligible * small, high),
        )
        harmless = np.maximum(found.log_pf + np.log(NEGLIGIBLE_NAN), np.log(self.negligible))
        code = np.select(
            [~regions.valid, _log_nan(regions, found) > harmless],
            [Status.INVALID_INPUT.code, Status.NAN_IN_LIMIT_STATE.code],
            Status.OK.code,
        )
        return Estimates._make([*np.where(code == Status.OK.code, (pf, found.cov, *ends), np.nan), code])

    @hosting()
    def _disputes(self, run: SubsetRuns, regions: Regions, found: Sampled, row: int) -> bool:
        """Whether subset simulation finds more, or fails where a single sample would upset the estimate.

        If it finds less it has lost a region, for sound weights can fall short but cannot well overshoot.
        """
        pf, count = np.exp(found.log_pf[row]), max(regions.n_centres[row], 1)
        mixture = Mixture(regions.centres[row, :count], np.ones(count))  # type: ignore[arg-type]
        weights = np.exp(mixture.log_weight(None, run.points[:, run.failed]))  # type: ignore[arg-type]
        neglected = run.probability * np.mean(weights > pf * found.samples[row] * self._target)
        gap = standard_errors_above(run.probability, run.cov, pf, found.cov[row])
        return bool(gap > AGREEMENT or neglected > 2 * self._target * pf)


def _log_nan(regions: Regions, found: Sampled) -> np.ndarray:
    """The logarithm of the probability that g is NaN, from the samples or from the nearest NaN on a ray."""
    from scipy.special import log_ndtr

    return np.maximum(found.log_nan, log_ndtr(-regions.nan_distance))
