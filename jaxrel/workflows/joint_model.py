"""The model of a joint for an assessment: the default or a file's, changed by single arguments."""

from os import PathLike
from typing import NamedTuple

from jaxrel.files import limits
from jaxrel.files.arguments import argument
from jaxrel.files.errors import InputError, listing
from jaxrel.files.settings import read_toml
from jaxrel.pipelines import BURST_MODELS, JointModel


class _UsualRange(NamedTuple):
    """Where some settings must lie unless they are 0. A file that leaves it has mistaken their unit."""

    keys: str
    low: float
    high: float
    meaning: str
    given_by: tuple[str, ...] = ()
    """For a factor, the arguments that give the value which it multiplies."""

    def cure(self) -> str:
        instead = " or ".join(map(argument, self.given_by))
        return f"{self.meaning}. Give the value itself with {instead}" if instead else self.meaning


_COV = "It is a fraction: write 3 % as 0.03"
_PER_CENT = "It is in per cent of the wall: write 10 % as 10"
_STRENGTHS = "yield_strength.mean tensile_strength.mean"
_USUAL_RANGES = (
    _UsualRange("wall.mean", 0.5, 1.5, "It is a factor on the nominal wall", ("wall_mm",)),
    _UsualRange(_STRENGTHS, 0.5, 2, "It is a factor on the grade's strength", ("smys_mpa", "smts_mpa")),
    _UsualRange("pressure.mean", 0.1, 2, "It is a factor on the stated pressure", ("pressure_mpa",)),
    _UsualRange("model_error.mean", 0.3, 3, "It is the true burst pressure over the predicted one"),
    _UsualRange("wall.cov yield_strength.cov tensile_strength.cov pressure.cov", 0, 0.5, _COV),
    _UsualRange("model_error.cov depth.cov length.cov", 0, 1, _COV),
    _UsualRange("depth.tolerance", 1, 100, _PER_CENT),
    _UsualRange("depth.std", 0.5, 100, _PER_CENT),
    _UsualRange("immediate_depth_pct", 5, 100, _PER_CENT),
    _UsualRange("depth_growth.mean", 0, limits.MAX_GROWTH_MM, "It is in mm a year"),
)


def joint_model(
    model: JointModel | str | PathLike[str] | None, burst_model: str | None, growth_mm_per_year: float | None
) -> JointModel:
    """The given model, that of a TOML file, or the default; then with the burst model and growth, if given."""
    path = None if isinstance(model, JointModel) else model
    settings = {} if path is None else read_toml(path)
    if burst_model is not None:
        if burst_model.lower() not in BURST_MODELS:
            cure = f"Use one of {listing(BURST_MODELS)}"
            raise InputError(f"{argument('burst_model', burst_model)} is unknown", cure=cure)
        settings["burst_model"] = burst_model.lower()
    try:
        chosen = (
            model.replace(**settings) if isinstance(model, JointModel) else JointModel.from_config(settings)
        )
    except ValueError as error:
        hint = f"The table [model_error] goes in a file named by {argument('model')}"
        raise InputError(str(error), path=path, cure=hint if model is None else None) from None
    if path is not None:
        _check_units(chosen, path)
    if growth_mm_per_year is None:
        return chosen
    if not 0 <= growth_mm_per_year <= limits.MAX_GROWTH_MM:
        given = argument("growth_mm_per_year", growth_mm_per_year)
        problem = f"{given} is not from 0 to {limits.MAX_GROWTH_MM:g} mm a year"
        raise InputError(problem, cure="Check the number and its unit")
    return chosen.replace(depth_growth={"mean": float(growth_mm_per_year)})


def _check_units(model: JointModel, path: str | PathLike[str]) -> None:
    """Refuse what a file can only hold by a slip of units. A `JointModel` made in Python may hold anything."""
    settings = model.to_config()
    for usual in _USUAL_RANGES:
        for key in usual.keys.split():
            table, _, name = key.rpartition(".")
            value = settings.get(table, settings).get(name)
            if value and not usual.low <= value <= usual.high:
                problem = f"{key} = {value:g} is not from {usual.low:g} to {usual.high:g}"
                raise InputError(problem, path=path, cure=usual.cure())
