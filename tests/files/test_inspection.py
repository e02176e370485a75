import numpy as np
import pandas as pd
import pytest

from jaxrel.files import limits
from jaxrel.files.errors import InputError
from jaxrel.files.inspection import ListOptions, read_inspection
from jaxrel.files.inspection.event_words import Kind, classify
from jaxrel.files.inspection.fields import inspection_fields
from jaxrel.files.tables.headers import parse_header, rank
from tests.files.reading import HEAD, PIPE, notes

PSI = 6.894757293168e-3


def meaning(header):
    ranks = [(found[0], i, f.name) for i, f in enumerate(inspection_fields(())) if (found := rank(f, header))]
    return min(ranks)[2] if ranks else None


HEADERS = {
    "joint": "J. no.|Joint Number|Girth weld Nr|GirthWeldNumber|GIRTHWELDNUMBER|U/S Weld #|Pipe No.|joint_id|GW no",
    "distance": "Log distance [m]|log dist. [ft]|ILI Wheel Count\n[ft.]|Odometer (m)|Chainage|Abs. Distance, m"
    "|StartPointDistance_m|Distance from launcher (km)|KP|DistOd [m]|axial_position_m|Position [ft]",
    "wall": "t [in]|WT [in]|wt nom [mm]|Wall thickness [mm]|NOMINAL_WT_MM|W.T. (mm)|Pipe wall in mm|Nom. t (mils)",
    "depth": "Depth [%t]|Peak Depth|MaxDepth_mm|MAXDEPTH_MM|Metal Loss Depth\n[%]|Max. depth (% of WT)|d/t [%]"
    "|Depth %WT|Depth, %WT/OD|Wall loss (%)|depth_pct",
    "length": "Length [in]|FeatureLength_mm|Axial Length (mm)|L [mm]|Anomaly len. [in]|lengthMm|anom_lngth",
    "diameter": "Pipe Diameter (O.D.)\n[in.]|OD [mm]|Outside diameter (in)",
    "pressure": "MOP [PSI]|MAOP (bar)|Evaluation Pressure [PSI]|Operating pressure [kPa]",
    "smys": "SMYS [PSI]|Specified minimum yield strength (MPa)",
    "clock": "O'clock\n[hh:mm]|Clock position|Orientation (deg)",
    "depth_tolerance": "Metal Loss Depth Tolerance [%]\n(includes seamless and HAZ)|Depth ± [%]",
    "event": "Event Description|Feature type|Feature identification|Anomaly Type",
    "run": "InspectionYear|Run ID|Survey date|iliyr",
    None: "Joint Length [ft]|J. len [ft]|Dent Depth [%]|Metal Loss Depth + Tolerance [%]|Pdesign [PSI]"
    "|Design pressure [bar]|Burst pressure [psi]|Safe pressure (MPa)|Depth of cover [m]|Remaining wall [mm]"
    "|Distance to U/S GW [ft]|RelativeDistance_m|to u/s w. [ft]|Anomalies per Joint|OD Reduction [in]"
    "|Internal diameter [mm]|Effective length [mm]|Average depth [%]|Previous depth [%]|Pipe length (m)"
    "|SeamOrientation_deg|Pipe Type|Elevation [ft]|Corrosion growth rate [mm/y]|Depth with tolerance [%]"
    "|Position|jt_lngth",
}


@pytest.mark.parametrize("field", HEADERS)
def test_headers_are_recognised_by_meaning(field):
    headers = HEADERS[field].split("|")
    assert {header: meaning(header) for header in headers} == dict.fromkeys(headers, field)


def test_units_in_brackets_parentheses_and_suffixes():
    units = {
        "t [in.]": "in",
        "Odometer (m)": "m",
        "MaxDepth_mm": "mm",
        "Depth %WT": "%",
        "MAOP (bar(g))": "bar",
    }
    units |= {"length in mm": "mm", "WT_IN": "in", "Peak Depth": None, "Depth (d/t) [%]": "%"}
    assert {header: parse_header(header).unit for header in units} == units


@pytest.mark.parametrize(
    ("has_depth", "kind", "events"),
    [
        (
            True,
            Kind.METAL_LOSS,
            "Metal Loss|METALLOSS|Metal loss-Corrosion|Cluster|ANOM / CORR|ANOM / COCL|EXT ML",
        ),
        (
            True,
            Kind.METAL_LOSS,
            "Corrosion at girth weld|Metal loss under sleeve|Metal loss, possible mill|Pitting",
        ),
        (
            True,
            Kind.MILL,
            "metal loss manufacturing|Metal Loss Manufacturing Anomaly|ANOM / MIAN|Mill anomaly"
            "|Metal loss (milling)|MELO-MIFE|ML manuf.|Metal loss / rolling defect",
        ),
        (
            True,
            Kind.IGNORE,
            "Dent|Seam Weld Anomaly - B|Stress corrosion cracking|Crack cluster|Dent, no metal loss",
        ),
        (True, Kind.UNKNOWN, "ANOM|Korrosion|Grinding"),
        (False, Kind.WELD, "Girth Weld|GirthWeld|WELD|WELD / CHWT"),
        (False, Kind.REPAIR_START, "Start Sleeve|Area Start Composite Wrap|REPA / WSLB|Welded sleeve begin"),
        (False, Kind.REPAIR_END, "End Sleeve|Area End Composite Wrap|REPA / CSLE"),
        (
            False,
            Kind.IGNORE,
            "Start Recoat|Start Repair Marker|Start Casing|Shrink sleeve start|Tape wrap end",
        ),
        (False, Kind.IGNORE, "Girth Weld Anomaly|Seam Weld Manufacturing Anomaly|Valve|Corrosion coupon"),
    ],
)
def test_events(has_depth, kind, events):
    found = {event: classify(event)[not has_depth] for event in events.split("|")}
    assert found == dict.fromkeys(found, kind)


def test_joint_and_wall_come_from_the_weld_row_above(read):
    inspection = read(
        "Girth weld Nr,Chainage [ft],Peak Depth,L [in],t [mm],Type,Identification",
        "A-17,100,,,8,WELD,",
        ",101,,,25,COMP,VALV",
        ",110,35,2,,ANOM,CORR",
        "4160.01,140,,,12,WELD,CHWT",
        ",150,20,1,,ANOM,MIAN",
        ",151,3,9,,ANOM,DENP",
        wall_mm=None,
    )
    features = inspection.features
    assert features.joint.tolist() == ["A-17", "4160.01"]
    assert (features.wall_mm.tolist(), features.grows.tolist()) == ([8, 12], [True, False])
    np.testing.assert_allclose([features.depth_pct, features.length_mm], [[35, 20], [50.8, 25.4]])
    np.testing.assert_allclose(inspection.details["distance_m"], [33.528, 45.72])
    assert inspection.details["row"].tolist() == [4, 6]
    assert inspection.skipped["row"].tolist() == [2, 3, 5, 7]
    assert "row 7" in notes(inspection, warning=True)


def test_a_sorted_list_takes_the_wall_from_its_own_joint(read):
    rows = ("1,0,,,8,Weld", "2,12,,,12,Weld", "1,5,30,10,,Metal loss", "2,15,20,10,,Metal loss")
    assert read(f"{HEAD},wall [mm],event", *rows, wall_mm=None).features.wall_mm.tolist() == [8, 12]


@pytest.mark.parametrize(
    "rows",
    [
        ("1,0,,,Weld", "2,12,,,Weld", ",5,30,10,Metal loss"),
        ("1,0,,,Weld", ",12,,,Weld", ",15,30,10,Metal loss"),
        ("1,0,20,5,Metal loss", "1,1,20,5,Metal loss", ",9,30,10,Metal loss", "2,15,20,5,Metal loss"),
    ],
)
def test_a_joint_is_not_guessed(read, rows):
    with pytest.raises(InputError, match=r"row 4, column 'joint'.*gives no joint"):
        read(f"{HEAD},event", *rows)


def test_sleeves_repair_and_remarks_do_not(read):
    inspection = read(
        f"{HEAD},event,comments,Repaired",
        "1,1.0,,,Start Sleeve",
        "1,1.5,70,20,Metal loss",
        "1,2.0,,,End Sleeve",
        "1,2.1,30,20,Metal loss,Repaired?",
        "1,3.0,,,Start Recoat",
        "1,3.5,30,20,Metal loss,,Y",
        "1,4.0,,,End Recoat",
        "1,5.0,,,Start Sleeve",
        "1,6.0,30,20,Metal loss,not repaired,N",
        "1,7.0,,,Composite wrap,start",
        "1,7.9,30,200,Metal loss",
        "1,8.0,,,Composite wrap,end",
    )
    assert inspection.features.repaired.tolist() == [True, False, False, False, True]
    assert inspection.details["repair_remark"].tolist() == ["", "Repaired?", "Repaired: Y", "", ""]
    assert "repair nothing: 1 (row 9)" in notes(inspection, warning=False)
    assert "reach past their sleeve or wrap: 1 (row 12)" in notes(inspection, warning=True)


def test_a_repaired_column_counts_when_it_is_named(read):
    inspection = read(f"{HEAD},Fixed", "1,1,30,20,yes", "1,2,30,20,", columns={"repaired": "Fixed"})
    assert inspection.features.repaired.tolist() == [True, False]


@pytest.mark.parametrize(
    ("header", "depths", "unit", "expected"),
    [
        ("depth", (0.2, 0.4), "fraction", [20, 40]),
        ("depth", (0.1, 0.2), "in", [31.75, 63.5]),
        ("depth", (2, 4), "mm", [25, 50]),
        ("depth [%]", (0.2, 0.4), "%", [0.2, 0.4]),
    ],
)
def test_doubtful_depths_need_their_unit(read, header, depths, unit, expected):
    lines = (f"joint,distance [m],{header},length [mm]", *(f"1,1,{depth},10" for depth in depths))
    with pytest.raises(InputError, match="--unit depth="):
        read(*lines)
    np.testing.assert_allclose(read(*lines, units={"depth": unit}).features.depth_pct, expected)


@pytest.mark.parametrize(
    ("row", "column"),
    [
        ("1,2,,10,8", "depth"),
        ("1,2,deep,10,8", "depth"),
        ("1,2,120,10,8", "depth"),
        ("1,2,-5,10,8", "depth"),
        ("1,2,30,,8", "length"),
        ("1,2,30,-1,8", "length"),
        ("1,,30,10,8", "distance"),
        ("1,2,30,10,0", "wall"),
    ],
)
def test_a_bad_row_is_an_error_unless_skipped(read, row, column):
    lines = (f"{HEAD},wall [mm]", "1,1,30,10,8", row)
    with pytest.raises(InputError, match=rf"list.csv, row 3, column '{column}.*--skip-bad-rows"):
        read(*lines, wall_mm=None)
    inspection = read(*lines, wall_mm=None, skip_bad_rows=True)
    assert (len(inspection.features), inspection.skipped["row"].tolist()) == (1, [3])
    assert "row 3" in notes(inspection, warning=True)


def test_an_unknown_event_with_a_depth_needs_the_option(read):
    lines = (f"{HEAD},event", "1,1,30,10,Korrosion", "1,2,3,10,Beule", "1,3,,,Ventil")
    with pytest.raises(InputError, match=r"row 2.*'Korrosion', 'Beule'.*--event"):
        read(*lines)
    assert len(read(*lines, events={"korrosion": "metal-loss", "Beule": "ignore"}).features) == 1


def test_runs_are_not_added_together(read):
    lines = (f"{HEAD},Inspection year", "1,1,20,10,2015", "1,1,30,10,2022")
    with pytest.raises(InputError, match=r"'2015', '2022'.*--run"):
        read(*lines)
    assert read(*lines, run="2022").features.depth_pct.tolist() == [30]
    assert len(read(*lines, columns={"run": ""}).features) == 2


def test_stacked_runs_are_noticed_without_a_column(read):
    losses = [f"{j},{12 * j + 1},30,10,Metal loss" for j in range(5)]
    run = [line for j in range(5) for line in (f"{j},{12 * j},,,Weld", losses[j])]
    with pytest.raises(InputError, match=r"row 12.*another run"):
        read(f"{HEAD},event", *run, *run)
    assert "another run" in notes(read(f"{HEAD},event", *losses, *losses), warning=True)


def test_grades_and_options(read):
    lines = (f"{HEAD},Grade,MOP [bar]", "1,1,20,10,API 5L X-52,70", "2,15,30,10,L450MB,70")
    features = read(*lines, smys_mpa=None, pressure_mpa=None).features
    assert (features.smys_mpa.tolist(), features.smts_mpa.tolist()) == ([359, 448], [455, 531])
    replaced = read(*lines, pressure_mpa=5.0)
    assert replaced.features.pressure_mpa.tolist() == [5, 5]
    assert "pressure, 5 MPa, replaces the list's 7 MPa" in notes(replaced, warning=True)
    with pytest.raises(InputError, match=r"no column gives the wall, diameter.*--wall .* --diameter"):
        read(*lines, wall_mm=None, diameter_mm=None)


def test_stated_tolerances_are_used_on_request(read):
    lines = (f"{HEAD},Depth tolerance [mm],Length tol. [in]", "1,1,20,10,±1.6,1", "1,2,20,10,,")
    assert np.isnan(read(*lines).features.depth_tolerance_pct).all()
    features = read(*lines, stated_tolerances=True).features
    np.testing.assert_allclose(
        [features.depth_tolerance_pct, features.length_tolerance_mm], [[20, np.nan], [25.4, np.nan]]
    )


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("O'clock", "04:30:00"),
        ("Clock", "4.5"),
        ("Clock", "4:30 PM"),
        ("Clock", "0.1875"),
        ("Angle [°]", "135"),
    ],
)
def test_clock_positions(read, header, cell):
    assert read(f"{HEAD},{header}", f"1,1,20,10,{cell}").details["clock_deg"][0] == pytest.approx(135)


def test_too_many_features_in_a_joint(read):
    with pytest.raises(InputError, match="joint '7' has 5,001 features"):
        read(HEAD, *["7,1,20,10"] * (limits.MAX_FEATURES_PER_JOINT + 1))


def test_the_2022_list_matches_the_vendors_pressures(shared_data):
    inspection = read_inspection(shared_data / "line24in_2022.csv")
    vendor = pd.read_csv(shared_data / "line24in_2022.csv").iloc[inspection.details["row"] - 2]
    features = inspection.features
    assert (len(features), (~features.grows).sum()) == (2636, 12)
    np.testing.assert_allclose(features.burst_pressure(), vendor["Mod B31G Pburst [PSI]"] * PSI, rtol=0.008)
    assert (
        vendor["Comments"][features.repaired].str.contains("REPAIRED").sum() == features.repaired.sum() == 62
    )
    assert inspection.details["depth_tolerance_pct"].agg(["min", "max"]).tolist() == [15, 30]


def test_the_2015_list_matches_the_vendors_pressures(shared_data):
    inspection = read_inspection(shared_data / "line24in_2015.csv", ListOptions(diameter_mm=609.6))
    vendor = pd.read_csv(shared_data / "line24in_2015.csv")["B31G Pburst [PSI]"][
        inspection.details["row"] - 2
    ]
    stated = vendor.notna().to_numpy()
    assert (inspection.features.grows.sum(), stated.sum()) == (1747, 1137)
    np.testing.assert_allclose(
        inspection.features.burst_pressure("b31g")[stated], vendor[stated] * PSI, rtol=0.0012
    )
    assert "safe side" in notes(inspection, warning=False)


@pytest.mark.parametrize("year", ["2015", "2022"])
def test_the_workbook_equals_its_csv(shared_data, year):
    sheet = read_inspection(shared_data / "line24in.xlsx", ListOptions(sheet=year, diameter_mm=609.6))
    plain = read_inspection(shared_data / f"line24in_{year}.csv", ListOptions(diameter_mm=609.6))
    pd.testing.assert_frame_equal(sheet.details, plain.details)
    pd.testing.assert_frame_equal(pd.DataFrame(vars(sheet.features)), pd.DataFrame(vars(plain.features)))


def test_one_of_four_runs(shared_data):
    options = ListOptions(**PIPE, run="7")
    features = read_inspection(shared_data / "four_runs.csv", options).features
    last = pd.read_csv(shared_data / "four_runs.csv").query("InspectionYear == 7")
    np.testing.assert_allclose(features.depth_pct, 100 * last["MaxDepth_mm"] / 7.1)
    assert len(set(features.joint)) == 986


def test_a_bare_fraction_among_percentages_is_refused(read):
    with pytest.raises(InputError, match="may be a fraction of the wall"):
        read(HEAD, "1,1,20%,30", "1,2,0.45,30")
    assert read(HEAD, "1,1,20%,30", "1,2,45,30").features.depth_pct.tolist() == [20, 45]
