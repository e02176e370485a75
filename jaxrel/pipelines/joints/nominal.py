"""The numbers that tell one feature from another, as every method for joints reads them."""

from typing import NamedTuple

import numpy as np

from jaxrel.pipelines.burst import Values, usable_strength
from jaxrel.pipelines.features import Features
from jaxrel.pipelines.joints.model import JointModel


class Nominal(NamedTuple):
    """The stated values of features, before any random factor or sizing error.

    Lengths are in mm and stresses in MPa. Growth is the mean of the first year, in mm.
    """

    wall: Values
    diameter: Values
    strength: Values  # with the cap on the flow stress, which thus holds for every estimator
    pressure: Values
    depth: Values
    depth_std: Values
    length: Values
    length_std: Values
    depth_growth: Values
    length_growth: Values


def nominal_table(features: Features, model: JointModel) -> np.ndarray:
    """A row for each feature, with the columns of `Nominal`."""
    depth, depth_std = model.depth.moments(features.depth_pct, features.depth_tolerance_pct)
    length, length_std = model.length.moments(features.length_mm, features.length_tolerance_mm)
    stated = features.growth_mm_per_year
    columns = Nominal(
        wall=features.wall_mm,
        diameter=features.diameter_mm,
        strength=usable_strength(model.burst_model, features.smys_mpa, features.smts_mpa),
        pressure=features.pressure_mpa,
        depth=depth / 100 * features.wall_mm,
        depth_std=depth_std / 100 * features.wall_mm,
        length=length,
        length_std=length_std,
        depth_growth=features.grows * np.where(np.isnan(stated), model.depth_growth.mean, stated),
        length_growth=features.grows * model.length_growth.mean,
    )
    return np.stack(columns, axis=1)
