import re

import pytest

from jaxrel.files.studies import read_study
from jaxrel.files.studies.network_renewal import SectionPipes
from jaxrel.files.studies.section_fields import FIELDS
from jaxrel.files.studies.sections import read_sections
from jaxrel.files.tables.headers import rank
from tests.pipelines.buried.cases import EXAMPLES

STUDY = read_study(EXAMPLES / "network-renewal" / "study.toml")
ROW = {
    "Pipe section": "A",
    "Material": "Ductile Iron",
    "Location": "Commercial",
    "Embedment soil": "Sandy gravel",
    "Length (km)": "2.5",
    "Mean diameter (mm)": "500",
    "Thickness (mm)": "8",
    "Soil height above pipe invert (m)": "2.0",
    "Traffic load (kPa)": "100",
    "Capital cost": "£1 million",
    "Maintenance cost": "£20,000",
    "Failure cost": "£100 million",
}


@pytest.fixture
def read(tmp_path):
    def read(changes=None, *, rows=1, separator=",", encoding="utf-8"):
        row = {header: cell for header, cell in (ROW | (changes or {})).items() if cell is not None}
        lines = [separator.join(f'"{cell}"' for cell in line) for line in (row, *[row.values()] * rows)]
        (tmp_path / "sections.csv").write_text("Network of 1940\n\n" + "\n".join(lines), encoding=encoding)
        return read_sections(
            tmp_path / "sections.csv", SectionPipes(STUDY), STUDY.renewal.fallbacks()
        ).sections[0]

    return read


def test_the_papers_own_headers_and_sums(read):
    section = read()
    assert (section.capital_cost, section.maintenance_cost, section.failure_cost) == (1e6, 2e4, 1e8)
    assert (section.soil, section.location, section.seismic, section.groundwater) == (
        "sand",
        "high",
        "high",
        "below",
    )
    inputs = section.pipe.inputs
    assert inputs["wall"].parameters == {"mean": 8, "cov": 0.01} and inputs["diameter"] == 500
    assert (inputs["cover"].mean, inputs["live_pressure"].mean, inputs["pipe_modulus"].mean) == (
        2000,
        0.1,
        170_000,
    )


def test_a_continental_spreadsheet(read):
    changes = {
        "Length (km)": "2,5",
        "Soil height above pipe invert (m)": "2,25",
        "Capital cost": "1,5 Mio. €",
    }
    changes |= {"Maintenance cost": "20.000 €", "Failure cost": "1.000.000,50 €"}
    section = read(changes, separator=";", encoding="utf-16")
    assert (section.capital_cost, section.maintenance_cost, section.failure_cost) == (1.5e6, 2e4, 1_000_000.5)
    assert section.pipe.inputs["cover"].mean == 2250


@pytest.mark.parametrize(
    ("header", "cell", "cost"),
    [
        ("Capital cost (£k)", "40", 4e4),
        ("Capital cost [£m]", "1.5", 1.5e6),
        ("Capital cost (£'000)", "40", 4e4),
        ("capital_cost_million", "2", 2e6),
        ("Capital cost [GBP/km]", "1000", 2500),
        ("Capital cost (£ per m)", "10", 25_000),
        ("CAPEX", "GBP 20k", 2e4),
        ("Capital cost [kgbp]", "40", 4e4),
        ("Capital cost [1,000 GBP]", "40", 4e4),
        ("Capital cost (x1000)", "40", 4e4),
        ("Capital cost [10^6 £]", "2", 2e6),
        ("Capital cost per 100 m", "10", 250),
        ("CapitalCostPerKm", "10", 25),
        ("Capital cost (2016 prices)", "40", 40),
    ],
)
def test_a_header_scales_its_sums(read, header, cell, cost):
    assert read({"Capital cost": None, header: cell}).capital_cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("cell", "level", "height"),
    [
        ("Below sewer", "below", 0),
        ("Same line with sewer", "level", 0),
        ("above pipe level", "above", 2000),
        ("Level below pipe", "below", 0),
        ("at ground level", "above", 2000),
        ("0.5 m", "above", 500),
        ("-0.2 m", "level", -200),
        ("-3 m", "below", -3000),
    ],
)
def test_groundwater_sets_both_the_soil_loss_and_the_load(read, cell, level, height):
    section = read({"Groundwater level": cell})
    assert (section.groundwater, section.pipe.inputs["groundwater"]) == (level, height)


def test_other_diameters_and_inputs(read):
    changes = {
        "Mean diameter (mm)": None,
        "OD [in]": "20",
        "corrosion_k [mm]": "0.4",
        "Traffic load (kPa)": "0",
    }
    inputs = read(changes).pipe.inputs
    assert (inputs["diameter"], inputs["corrosion_k"].mean, inputs["live_pressure"]) == (500, 0.4, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Material": "PVC"}, "row 4: the material 'PVC' is unknown"),
        ({"Embedment soil": "peat"}, "row 4, column 'Embedment soil': 'peat' is not known"),
        ({"Embedment soil": None}, "no column for the soil"),
        ({"Thickness (mm)": ""}, "wall has no value here"),
        ({"Thickness (mm)": "0.008"}, "column 'Thickness .mm.': '0.008' is not above"),
        ({"Thickness (mm)": None, "Thickness": "8"}, "has no unit"),
        ({"Traffic load (kPa)": None, "Wheel load [kN]": "80"}, "live_pressure has no value"),
        ({"Failure cost": "lots"}, "'lots' is not a number"),
        ({"Failure cost": "-£5"}, "is negative"),
        ({"Failure cost": "€5"}, "mixes the currencies"),
        ({"Failure cost": None, "Failure cost [£/day]": "5"}, "per day"),
        ({"Failure cost": None, "Failure cost [£/m2]": "5"}, "per m2"),
        ({"Failure cost": None, "Failure cost [TEUR]": "5"}, "unit in doubt"),
        ({"Maintenance cost": None, "Monthly maintenance cost": "5"}, "unit in doubt"),
        ({"Maintenance cost": None, "Maintenance [% of capital]": "5"}, "unit in doubt"),
        ({"Maintenance cost": None, "Maintenance interval": "5"}, "recognised as 'maintenance_cost'"),
        ({"Water table elevation [m]": "31"}, "not measured from the pipe"),
        ({"Groundwater": "below ground"}, "not known as a water level"),
        ({"OD [mm]": "490"}, "outside_diameter is 490 mm, but diameter and wall give 508"),
        ({"Installed": "45"}, "no calendar year"),
        ({"Groundwater": "wet"}, "not known as a water level"),
    ],
)
def test_bad_rows_are_refused_by_place(read, changes, message):
    with pytest.raises(ValueError, match=message):
        read(changes)


def test_a_section_is_listed_once(read):
    with pytest.raises(ValueError, match="row 5, column 'Pipe section': 'A' is there twice"):
        read(rows=2)


@pytest.mark.parametrize("header", ["O&M cost [GBP/year]", "O & M costs", "o_m_cost"])
def test_the_m_of_operation_and_maintenance_is_no_million(read, header):
    assert read({"Maintenance cost": None, header: "20000"}).maintenance_cost == 2e4


def test_clay_of_low_plasticity_in_any_order(read):
    assert read({"Embedment soil": "Clay, low plasticity"}).soil == "gravel"


@pytest.mark.parametrize(("header", "mean"), [("Diameter OD [mm]", 492), ("Diameter (ID) [mm]", 508)])
def test_a_diameter_says_which_it_is_in_any_order(read, header, mean):
    assert read({"Mean diameter (mm)": None, header: "500"}).pipe.inputs["diameter"] == mean


def test_an_outside_diameter_takes_the_study_files_wall():
    study = STUDY.model_copy(update={"inputs": STUDY.inputs | {"wall": "10 mm", "diameter": "500 mm"}})
    pipe = SectionPipes(study)("steel", {"outside_diameter": 530.0, "cover": 2000.0, "live_pressure": 0.1})
    assert pipe.inputs["diameter"] == 520


@pytest.mark.parametrize(
    "header",
    [
        "Manhole diameter [mm]",
        "Pavement thickness [mm]",
        "Wall loss [mm]",
        "Trench depth [m]",
        "Invert depth [m]",
        "Joint length [m]",
        "Lining material",
    ],
)
def test_look_alikes_are_not_taken(header):
    assert [field.name for field in FIELDS if rank(field, header)] == []


@pytest.mark.parametrize("header", ["Pipe section", "Material", "Thickness (mm)", "Length (km)", "Location"])
def test_a_spreadsheets_error_is_no_blank(read, header):
    with pytest.raises(ValueError, match=re.escape(f"column '{header}': '#N/A'")):
        read({header: "#N/A"})


def test_costs_with_words_in_another_script(read):
    assert read({"Capital cost": None, "Capital cost [руб/км]": "400"}).capital_cost == 1000
    for unit in ("тыс. руб", "万元", "TEUR"):
        with pytest.raises(ValueError, match="leaves its unit in doubt"):
            read({"Capital cost": None, f"Capital cost [{unit}]": "400"})
