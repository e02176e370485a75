"""The ways in which the life of a joint can end, each of which is sampled apart."""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.joints._kernel.batch import BURST, LEAK, SURVIVAL, Batch
from jaxrel.pipelines.joints._kernel.margins import severity
from jaxrel.pipelines.joints._kernel.model_arrays import DEPTH, ModelArrays
from jaxrel.pipelines.joints._kernel.normals import SINGLE
from jaxrel.pipelines.joints.nominal import Nominal

SURVIVAL_COLUMN = -1  # in an array by joint and stratum
_LEAST_FORCED_STD = 0.002  # of the wall; float32 cannot confine a narrower depth error to one year's growth


class Strata(NamedTuple):
    """A joint has a stratum for its leak in each year, then for its burst in each year, then for survival.

    A stratum has a row for each feature of its joint.
    """

    joint: np.ndarray
    mode: np.ndarray
    year: np.ndarray
    size: np.ndarray  # the number of features in its joint
    row: np.ndarray  # its first row
    rival: np.ndarray  # the feature that is nearest to failing in the other mode, counted from `row`
    forced: np.ndarray  # whether its samples are made to leak, by confining a depth error
    of_row: np.ndarray  # [row]: its stratum
    nominal: np.ndarray  # [column of Nominal, row]

    def likeliest(self, score: np.ndarray) -> np.ndarray:
        """The first row of each stratum that has its highest score."""
        lower = score < np.fmax.reduceat(score, self.row)[self.of_row]
        return np.minimum.reduceat(np.arange(len(score)) + len(score) * lower, self.row)


def by_mode_and_year(values: np.ndarray) -> np.ndarray:
    """An array by joint and stratum as one by joint, mode and year. Survival is left out."""
    return values[:, :SURVIVAL_COLUMN].reshape(len(values), 2, -1)


def stratify(arrays: ModelArrays, batch: Batch, years: int, force_leaks: bool) -> Strata:
    """The strata of all the joints of a batch, joint after joint."""
    n_years, joints = years + 1, len(batch.counts)
    joint = np.repeat(np.arange(joints), 2 * n_years + 1)
    mode = np.tile(np.repeat([LEAK, BURST, SURVIVAL], [n_years, n_years, 1]), joints)
    year = np.tile(np.r_[:n_years, :n_years, years], joints)
    count = batch.counts[joint]
    row = np.cumsum(count) - count
    of_row = np.repeat(np.arange(len(joint)), count)
    columns = batch.nominal.T.astype(SINGLE).take(
        np.arange(len(of_row)) + (batch.starts[joint] - row)[of_row], axis=1
    )

    severe = severity(arrays, columns, year[of_row])
    nominal = Nominal(*columns)
    uncertain = nominal.depth_std * arrays.own[0, DEPTH] >= _LEAST_FORCED_STD * nominal.wall
    forced = force_leaks & (mode == LEAK) & np.logical_and.reduceat(uncertain, row)
    strata = Strata(joint, mode, year, count, row, row, forced, of_row, columns)
    return strata._replace(
        rival=strata.likeliest(np.where(mode[of_row] == BURST, severe[LEAK], severe[BURST])) - row
    )
