"""The pipe at each row, which a list may give on every row, on some rows, or not at all."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxrel.files.arguments import argument, arguments, column_argument
from jaxrel.files.errors import InputError
from jaxrel.files.inspection.filling import Filler
from jaxrel.files.inspection.findings import Findings, Note, span
from jaxrel.files.tables import Table
from jaxrel.pipelines.burst import GRADES, Grade, smts_from_smys

_GRADE_ROUNDING = 0.03  # X65 is 448 MPa, and L450 is the same steel
# field: unit, and the range outside which a value is surely a mistake
PROPERTIES = {
    "wall": ("mm", 1.0, 100.0),
    "diameter": ("mm", 20.0, 4000.0),
    "smys": ("MPa", 100.0, 1200.0),
    "smts": ("MPa", 200.0, 1500.0),
    "pressure": ("MPa", 0.01, 150.0),
}
_ISO_GRADES = dict(zip((245, 290, 320, 360, 390, 415, 450, 485, 555), GRADES, strict=False))


def with_unit(name: str) -> str:
    """A property's name as an argument or a column of results, such as `wall_mm`."""
    return f"{name}_{PROPERTIES[name][0].lower()}"


def _how_to_give(*names: str) -> str:
    """The arguments that give these properties for the whole line."""
    return arguments({"grade" if name == "smys" else with_unit(name): ... for name in names})


def find_grade(text: str) -> Grade | None:
    """The grade that a text such as `API 5L X-65 PSL2`, `Gr. B` or `L450MB` names."""
    if match := re.search(r"X[ -]?(\d\d)(?!\d)", text.upper()):
        return GRADES.get(f"X{match[1]}")
    if match := re.search(r"\bL ?(\d{3})(?!\d)", text.upper()):
        return GRADES.get(_ISO_GRADES.get(int(match[1]), ""))
    return GRADES["B"] if re.search(r"\b(GRADE|GR)?B\b", text.upper()) else None


@dataclass(frozen=True)
class Pipe:
    """Reads the properties of the pipe, in mm and MPa. A value in `given` replaces the list's."""

    table: Table
    given: dict[str, float]
    filler: Filler
    findings: Findings

    def read(self) -> dict[str, np.ndarray]:
        """Each property at each row."""
        self._check_complete()
        values = {name: self._property(name) for name in ("wall", "diameter", "pressure")}
        values["smys"] = self._yield_strength()
        # A stated grade replaces both strengths: the list's tensile strength belongs to its own grade.
        if "smts" in self.given or ("smts" in self.table and "smys" not in self.given):
            values["smts"] = self._listed_tensile_strength(values["smys"])
        else:
            values["smts"] = self._tensile_strength(values["smys"], self.findings.assessed)
        self._require(values["smts"] < values["smys"], ("smts", "smys"), "puts the SMTS below the SMYS")
        thick = 4 * values["wall"] > values["diameter"]
        self._require(thick, ("diameter", "wall"), "makes the wall over a quarter of the diameter")
        hoop = values["pressure"] * values["diameter"] / (2 * values["wall"])
        text = (
            "Features where the pressure would yield even sound pipe: {rows}. Check the pipe and the units."
        )
        self.findings.note((hoop > values["smys"]) & self.findings.assessed, text, warning=True)
        text = "Features where the hoop stress is under 5 % of SMYS: {rows}. Check the pressure and its unit."
        self.findings.note((hoop < 0.05 * values["smys"]) & self.findings.assessed, text, warning=True)
        return values

    def _check_complete(self) -> None:
        known = {*self.given, *self.table.columns} | ({"smys"} if "grade" in self.table else set())
        if missing := [name for name in PROPERTIES if name not in known | {"smts"}]:
            names = ["grade" if name == "smys" else name for name in missing]
            cure = f"Give your line's, as in {_how_to_give(*missing)}, "
            cure += f"or name a column with {column_argument(names[0])}"
            raise InputError(f"no column gives the {', '.join(names)}", path=self.table.source, cure=cure)

    def _require(self, wrong: np.ndarray, names: tuple[str, str], problem: str) -> None:
        listed = [name for name in names if name in self.table and name not in self.given]
        if listed:
            self.findings.reject(self.table[listed[0]], wrong, problem, "Correct the cell or its unit")
        elif (wrong & self.findings.assessed).any():
            raise InputError(
                f"{argument(with_unit(names[0]))} {problem}", cure="Check the values and their units"
            )

    def _property(self, name: str, instead: Callable[[np.ndarray], np.ndarray] | None = None) -> np.ndarray:
        unit, low, high = PROPERTIES[name]
        if name in self.given:
            self._note_replaced(name)
            return np.full(len(self.table), self.given[name])
        if name in self.table:
            column = self.table[name]
            values = self.findings.numbers(column, unit, low, high)
        else:
            column = self.table["grade"]
            values = self._listed(name)
            problem = f"is not one of the grades {', '.join(GRADES)}"
            self.findings.reject(column, column.errors(), "is a spreadsheet's error")
            cure = f"Give {argument('smys_mpa')} and {argument('smts_mpa')}"
            self.findings.reject(column, np.isnan(values) & ~column.blank(), problem, cure)
        values = self.filler.fill(name, column, values, instead)
        cure = f"Fill the cell in, give one value for the whole line (as in {_how_to_give(name)})"
        self.findings.reject(
            column, np.isnan(values), f"gives no {name}, nor does its joint's weld row", cure
        )
        return values

    def _listed(self, name: str) -> np.ndarray:
        """What the list says of a property, as far as it can be read."""
        if name == "smys" and name not in self.table:
            return self._grades()
        return self.table.readable(name, PROPERTIES[name][0])

    def _note_replaced(self, name: str) -> None:
        listed, given, unit = self._listed(name), self.given[name], PROPERTIES[name][0]
        differs = np.abs(listed / given - 1) > 0.005
        if differs.any():
            text = f"The given {name}, {given:.4g} {unit}, replaces the list's {span(listed)} {unit}."
            self.findings.notes.append(Note(text, warning=True))

    def _grades(self) -> np.ndarray:
        """The SMYS of each row's own grade; NaN if it has none that is known."""
        if "grade" not in self.table.columns:
            return np.full(len(self.table), np.nan)
        return self.table["grade"].map(lambda text: getattr(find_grade(text), "smys", np.nan), float)

    def _yield_strength(self) -> np.ndarray:
        if "smys" in self.given or "smys" not in self.table or "grade" not in self.table.columns:
            return self._property("smys")
        # A joint's own grade says more of it than another joint's SMYS.
        of_grade = self.filler.within_joint(self._grades())
        smys = self._property("smys", lambda _: of_grade)
        self.findings.note(
            self.findings.assessed & (smys > (1 + _GRADE_ROUNDING) * of_grade),
            "Features whose SMYS is above that of their grade: {rows}. The SMYS is used.",
            verdict="the SMYS of {count} is above that of the listed grade",
        )
        return smys

    def _listed_tensile_strength(self, smys: np.ndarray) -> np.ndarray:
        def of_own_grade(source: np.ndarray) -> np.ndarray:
            """Another joint's tensile strength holds only for the same steel."""
            other = (smys[source] != smys) & self.table["smts"].blank() & (source >= 0)
            other &= np.isnan(self.filler.within_joint(self._listed("smts")))
            return self._tensile_strength(smys, other & self.findings.assessed)

        return self._property("smts", of_own_grade)

    def _tensile_strength(self, smys: np.ndarray, rows: np.ndarray) -> np.ndarray:
        smts = np.full(len(smys), np.nan)
        try:
            smts[rows] = smts_from_smys(smys[rows])
        except ValueError as error:
            cure = f"Use {argument('smts_mpa')}, or {argument('grade')}"
            raise InputError(str(error), path=self.table.source, cure=cure) from None
        return smts
