"""The bounds of pf at each membership level."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from jaxrel.fuzzy import boxes
from jaxrel.fuzzy._inner.interface import Estimates, is_unreached
from jaxrel.fuzzy._inner.variants import Variants
from jaxrel.fuzzy.cuts import AlphaCuts
from jaxrel.fuzzy.extremes import SIGN
from jaxrel.methods._sampling.cross_check import AGREEMENT
from jaxrel.model.result import ByName, Outcome, show
from jaxrel.model.status import Status

MEANINGLESS = (Status.INVALID_INPUT.code, Status.NAN_IN_LIMIT_STATE.code)


class FuzzyResult(eqx.Module, Outcome):
    """Each bound's last axis runs over the levels `alpha`. Those of `over`, and of a vector-valued g, come first.

    Where no sample failed the status says so, a lower bound is 0, and an upper bound is NaN. The upper end
    of its interval is then all that is known.
    """

    alpha: np.ndarray
    pf_lower: np.ndarray
    pf_upper: np.ndarray
    cov_lower: np.ndarray
    """The sampling error of `pf_lower` as a coefficient of variation; 0 for an estimator that does not sample."""
    cov_upper: np.ndarray
    interval_lower: tuple[np.ndarray, np.ndarray]
    """The 95 % interval of `pf_lower`, (low, high)."""
    interval_upper: tuple[np.ndarray, np.ndarray]
    at_lower: ByName
    """The value of each fuzzy number that gives `pf_lower`, by names such as "k" or "R.mean"."""
    at_upper: ByName
    status_lower: Status
    status_upper: Status
    n_evals: np.ndarray

    _title: ClassVar[str] = "Fuzzy reliability"

    @property
    def status(self) -> Status:
        """The first trouble among the upper bounds, or else among the lower ones."""
        codes = np.concatenate([self.status_upper.code, self.status_lower.code], axis=-1)
        return Status(
            np.take_along_axis(codes, np.argmax(codes != 0, axis=-1)[..., None], axis=-1)[..., 0][()]
        )

    @property
    def pf(self) -> AlphaCuts:
        """pf as a fuzzy number, for its membership, expected value or credibility."""
        return AlphaCuts(self.alpha, self.pf_lower, self.pf_upper)

    @property
    def beta(self) -> AlphaCuts:
        """The reliability index as a fuzzy number."""
        from scipy.special import ndtri

        return AlphaCuts(self.alpha, -ndtri(self.pf_upper), -ndtri(self.pf_lower))

    def __repr__(self) -> str:
        if not isinstance(self.pf_lower, np.ndarray):
            return f"{type(self).__name__}(...)"
        columns = [["alpha", *(f"{level:.3g}" for level in self.alpha)]]
        for side in ("lower", "upper"):
            pf, cov = getattr(self, f"pf_{side}"), getattr(self, f"cov_{side}")
            columns.append([f"pf_{side}", *(show(x, ".3e") for x in np.moveaxis(pf, -1, 0))])
            if pf.ndim == 1:
                names = getattr(self, f"status_{side}").name
                columns.append(
                    ["cov", *(f"{c:.2g}" if n == "OK" else n for c, n in zip(cov, names, strict=True))]
                )
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        rows = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        footer = f"calls of g  {show(self.n_evals.sum(), ',')}", f"status  {self.status}"
        return "\n  ".join([self._title, *rows, *footer])


def _nest(point: np.ndarray, answer: Estimates) -> None:
    """Make the cuts of one case nested, in place.

    A bound that an inner cut clearly passes is replaced by that one. Smaller disorder is sampling error, and
    is averaged out: taking the more extreme of two equal values would bias both bounds outwards.
    """
    from scipy.optimize import isotonic_regression

    pf, cov = answer.pf, answer.cov
    chain = lambda: np.concatenate([pf[0], pf[1, ::-1]])
    if np.all(np.diff(chain()[~np.isnan(chain())]) >= 0):
        return
    for i in reversed(range(pf.shape[1])):
        for side in (0, 1):
            with np.errstate(all="ignore"):
                lead = SIGN[side] * (np.log(pf[:, i:]) - np.log(pf[side, i]))
                clear = np.isinf(lead) | (lead > AGREEMENT * np.hypot(cov[:, i:], cov[side, i]))
            if (lead := np.where(clear & (lead > 0), lead, 0.0)).any():
                other, j = np.unravel_index(lead.argmax(), lead.shape)
                code = answer.code[side, i]
                for field in (point, *answer):
                    field[side, i] = field[other, i + j]
                if code != Status.OK.code and not is_unreached(code):
                    answer.code[side, i] = code
    values = chain()
    values[values > 0] = isotonic_regression(values[values > 0]).x if np.any(values > 0) else []
    new = np.stack([values[: pf.shape[1]], values[pf.shape[1] :][::-1]])
    scale = np.divide(new, pf, out=np.ones_like(pf), where=pf > 0)
    pf[:], answer.low[:], answer.high[:] = new, answer.low * scale, np.minimum(answer.high * scale, 1.0)


def conclude(variants: Variants, alpha: np.ndarray, point: np.ndarray, answer: Estimates) -> FuzzyResult:
    """The result from the points and their estimates, which run by case, side and level."""
    pf, cov, low, high, code = answer
    unreached, meaningless = is_unreached(code) & ~(pf > 0), np.isin(code, MEANINGLESS)
    pf[unreached], cov[unreached], low[unreached] = 0.0, np.inf, 0.0
    high[unreached] = np.nan_to_num(high[unreached], nan=1.0)
    for field in (pf, cov, low, high):
        field[meaningless] = np.nan
    for c in range(len(point)):
        _nest(point[c], Estimates(*(field[c] for field in answer)))
    pf[:, 1] = np.where(pf[:, 1] == 0, np.nan, pf[:, 1])
    side = lambda field, i: field[:, i].reshape(variants.shape + field.shape[2:])
    fields: dict[str, Any] = {}
    for i, name in enumerate(("lower", "upper")):
        fields |= {
            f"pf_{name}": side(pf, i),
            f"cov_{name}": side(cov, i),
            f"interval_{name}": (side(low, i), side(high, i)),
            f"at_{name}": boxes.split(variants.problem.inputs, side(point, i)),
            f"status_{name}": Status(side(code, i).astype(np.int32)),
        }
    return FuzzyResult(alpha=alpha, n_evals=variants.n_evals.reshape(variants.shape)[()], **fields)
