"""Refuse a study that cannot fit in memory, before any of it is computed."""

from jaxrel.fuzzy.boxes import fuzzy_parts
from jaxrel.fuzzy.propagation import MOST_CORNERS
from jaxrel.methods.cross_entropy import MOST_COMPONENTS
from jaxrel.model.distributions import Distribution
from jaxrel.numerics.devices import workers
from jaxrel.numerics.memory import require_level_fits, require_memory
from jaxrel.pipelines.buried import BuriedPipe

# The methods that hold a level's samples at once, with the normals that they fit. The others draw in chunks.
_FITTED_NORMALS = {"subset-simulation": 0, "cross-entropy": MOST_COMPONENTS}
_ROW_BYTES = 200  # about a dozen numbers and labels, held once as arrays and once as a table
_CASES_AT_ONCE = 32  # as in `fuzzy_reliability`
_SCAN_POINTS = 17  # that its pattern search tries along each fuzzy input
_REMEMBERED_BYTES = 120  # for each point that it tries, besides two copies of the point
_DESIGN_CORNERS, _DESIGN_POINTS = 1024, 32  # from the best of which `fuzzy_design` climbs in each cut
_OTHER_MOVES = 11  # that it tries in a step, besides two along each fuzzy input


def count_random(pipe: BuriedPipe) -> int:
    return sum(isinstance(value, Distribution) for value in pipe.inputs.values())


def check_samples(method: str, n: int | None, pipe: BuriedPipe, runs: int, key: str) -> None:
    """The `n` of the table `key`, for so many `runs` of the method. Each worker holds one run."""
    normals = _FITTED_NORMALS.get(method.replace("_", "-"))
    if n is not None and normals is not None:
        at_once = min(runs, len(workers()))
        require_level_fits(n, count_random(pipe), components=normals, runs=at_once, what=f"{key}.n")


def check_rows(rows: int, fewer: str) -> None:
    """The rows of all the tables. `fewer` names what they grow with."""
    require_memory(rows * _ROW_BYTES, f"its {rows:,} rows of results", f"Take fewer {fewer}")


def check_fuzzy_search(pipe: BuriedPipe, search: str, points: int | None, cases: int, levels: int) -> None:
    """The search for both bounds at each level, in so many `cases` of age and mode."""
    size = len(fuzzy_parts(pipe.inputs))
    tried = min(2**size, MOST_CORNERS) if search == "corners" else 2 * _SCAN_POINTS * size
    needed = min(cases, _CASES_AT_ONCE) * levels * tried * (_REMEMBERED_BYTES + 16 * size)
    if search != "corners" and points is not None:
        needed += 3 * 8 * points**2  # the distances between them, and their order
    what = f"the {search} search over {size} fuzzy inputs at {levels:,} levels"
    require_memory(needed, what, "Take fewer levels, fuzzy inputs or analysis.points")


def check_population(population: int, levels: int, fuzzy: int, responses: int) -> None:
    """A generation of designs, whose `responses` are all searched at once over the `fuzzy` inputs."""
    first = (min(2**fuzzy, _DESIGN_CORNERS) + _DESIGN_POINTS) * responses
    climbing = 2 * responses * (2 * fuzzy + _OTHER_MOVES) * (responses + fuzzy)
    what = f"design.population = {population:,} at {levels} levels"
    require_memory(8 * population * levels * (first + climbing), what, "Lower either of them")
