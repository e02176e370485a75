"""Runs that share a list under a header that does not say so."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.files.errors import InputError
from jaxrel.files.inspection import ListOptions, read_inspection
from tests.files.reading import HEAD, LISTS, PIPE, notes, read_sample

OPTIONS = PIPE | {"wall_mm": 8.0}


def pits(rng, count, joints):
    """Synthetic features, spread over so many joints."""
    distance = np.sort(rng.uniform(0, 12 * joints, count))
    columns = {
        "joint": distance // 12,
        "distance [m]": distance,
        "depth [%]": rng.uniform(10, 50, count),
        "length [mm]": rng.lognormal(3.5, 0.6, count),
        "orientation [deg]": rng.uniform(0, 360, count),
    }
    return pd.DataFrame(columns)


def runs(rng, tags, count=40, joints=20, drift=0.0):
    """The same pits under each tag, with a tool's scatter. Each run misses a fifth of them."""
    true, found = pits(rng, count, joints), []
    for i, tag in enumerate(tags):
        run = true.assign(tag=tag)
        run["distance [m]"] += i * drift * (1 + true["distance [m]"] / 2000) + rng.normal(0, 0.02, count)
        run["orientation [deg]"] = (run["orientation [deg]"] + rng.normal(0, 5, count)) % 360
        run["length [mm]"] *= rng.lognormal(0, 0.3, count)
        found.append(run.sample(frac=0.8, random_state=rng).sort_index())
    return pd.concat(found)


def read_frame(folder, frame, **options):
    frame.to_csv(folder / "runs.csv", index=False, float_format="%.3f")
    return read_inspection(folder / "runs.csv", ListOptions(**OPTIONS | options))


@pytest.mark.parametrize("header", ["iliyr", "Jahr", "src"])
def test_the_sample(read, header):
    lines = (LISTS / "runs_interleaved.csv").read_text().replace("iliyr", header).splitlines()
    with pytest.raises(InputError, match=f"column '{header}': holds 2 runs.*--run '2024'"):
        read(*lines)
    assert read(*lines, run="2018").features.depth_pct.tolist() == [17, 26, 13, 34]
    assert len(read_sample("runs_interleaved.csv", wall_mm=9.5, run="2024").features) == 4
    inspection = read(*lines, columns={"run": ""})
    assert (len(inspection.features), inspection.notes) == (8, [])


@pytest.mark.parametrize(
    "tags",
    [
        ("A", "B"),
        (1, 2, 3),
        ("2015-06-01", "2019-07-12", "2023-05-30"),
        ("01.06.15", "12.07.19"),
        ("MFL", "UT"),
    ],
)
@pytest.mark.parametrize("drift", [0, 3, 90])
@pytest.mark.parametrize("order", ["tag", "distance [m]", "depth [%]"])
def test_runs_in_any_order_and_under_any_tag(tmp_path, tags, drift, order):
    frame = runs(np.random.default_rng(0), tags, drift=drift).sort_values(order, kind="stable")
    with pytest.raises(InputError, match=f"holds {len(tags)} runs.*--run"):
        read_frame(tmp_path, frame)
    inspection = read_frame(tmp_path, frame, run=str(tags[-1]))
    assert (len(inspection.features), notes(inspection, warning=True)) == (32, "")


@given(st.integers(0, 2**32), st.integers(10, 400), st.integers(1, 30), st.floats(0.05, 0.5))
def test_a_tag_of_one_run_is_no_alarm(tmp_path_factory, seed, count, joints, share):
    rng = np.random.default_rng(seed)
    frame = pits(rng, count, joints).assign(analyst=np.where(rng.random(count) < share, "AB", "CD"))
    inspection = read_frame(tmp_path_factory.getbasetemp(), frame)
    assert (len(inspection.features), inspection.notes) == (count, [])


@pytest.mark.parametrize("tags", [("Y", "N"), ("C", "P"), ("cluster", "pit")])
def test_a_cluster_beside_its_pit_is_no_run(read, tags):
    rows = [
        f"{j},{12 * j + 1},30,{size},{tag}"
        for j in range(4)
        for size, tag in zip((200, 20), tags, strict=True)
    ]
    assert len(read(f"{HEAD},Level", *rows).features) == 8


def test_welds_without_a_tag_serve_every_run(read):
    rows = []
    for j, wall in enumerate((8, 6, 9)):
        rows += [f"{j},{12 * j},,,Weld,{wall},", *(f",{12 * j + 1},30,20,ML,,{tag}" for tag in "AB")]
    for tag in "AB":
        features = read(f"{HEAD},event,wall [mm],set", *rows, wall_mm=None, run=tag).features
        assert (features.joint.tolist(), features.wall_mm.tolist()) == (["0", "1", "2"], [8, 6, 9])


def test_dates_that_prove_nothing_give_a_warning(read):
    lines = (f"{HEAD},seen", "1,1,20,10,2015", "1,9,20,10,2020", "2,14,20,10,2020", "2,19,20,10,2015")
    assert "--column 'run=seen'" in notes(read(*lines), warning=True)
    assert len(read(*lines, run="2020").features) == 2


def test_twins_without_any_tag_give_a_warning(read):
    lines = [line.rpartition(",")[0] for line in (LISTS / "runs_interleaved.csv").read_text().splitlines()]
    assert "near twin" in notes(read(*lines), warning=True)


@pytest.mark.parametrize(
    ("name", "header", "options"),
    [
        ("four_runs.csv", "InspectionYear", {}),
        ("two_runs_matched.csv", "iliyr", {"units": {"distance": "m", "depth": "fraction", "length": "mm"}}),
    ],
)
def test_real_runs_under_meaningless_tags(shared_data, tmp_path, name, header, options):
    frame = pd.read_csv(shared_data / name)
    frame["tag"] = np.array(list("PQRS"))[pd.factorize(frame.pop(header))[0]]
    with pytest.raises(InputError, match=f"column 'tag': holds {frame['tag'].nunique()} runs"):
        read_frame(tmp_path, frame, **options)


def test_a_distance_that_cannot_be_read_is_named_before_the_run(read):
    with pytest.raises(InputError, match="--decimal"):
        read(f"{HEAD},set".replace(",", ";"), "1;4.210;20;10;A", "1;4.216;20;10;B", run="B")


def twins(first, second):
    """Four joints, each with a feature under the first tag and one just beside it under the second."""
    pairs = ((0.0, first), (0.1, second))
    return [f"{j},{12 * j + 1 + offset},30,20,{tag}" for j in range(4) for offset, tag in pairs]


@pytest.mark.parametrize(
    ("header", "tags"), [("Priority", (1, 2)), ("Level", ("low", "high")), ("Bin", ("10-19%", "20-29%"))]
)
def test_a_rating_is_no_run(read, header, tags):
    assert len(read(f"{HEAD},{header}", *twins(*tags)).features) == 8


def test_a_header_that_only_contains_a_word_for_a_rating_may_tag_runs(read):
    with pytest.raises(InputError, match="holds 2 runs"):
        read(f"{HEAD},Operating period", *twins("A", "B"))


def test_the_features_own_numbers_are_no_runs(read):
    lines = [f"{line}{i}" for i, line in enumerate(twins("F", "F"))][:4]
    assert len(read(f"{HEAD},Item", *lines).features) == 4


def test_one_feature_in_three_years_is_three_runs(read):
    with pytest.raises(InputError, match="holds 3 runs"):
        read(f"{HEAD},seen", "1,1.00,20,10,2015", "1,1.02,25,10,2019", "1,1.05,30,10,2023")


@pytest.mark.parametrize(
    ("header", "warned"), [("Campaign yy", True), ("Jahr", True), ("Probability", False)]
)
def test_years_of_two_digits_need_a_header_that_hints_at_them(read, header, warned):
    lines = (f"{HEAD},{header}", "1,1,20,10,15", "1,9,20,10,20", "2,14,20,10,20", "2,19,20,10,15")
    assert ("several dates" in notes(read(*lines), warning=True)) == warned


def test_three_features_under_a_shifted_odometer_are_runs(read):
    lines = [f"{j},{12 * j + 1 + shift},30,20,{tag}" for j in range(3) for shift, tag in ((0, "A"), (3, "B"))]
    with pytest.raises(InputError, match="holds 2 runs"):
        read(f"{HEAD},set", *lines)


def test_two_welds_that_come_again_start_another_run(read):
    run = ("1,0,,,Weld", "1,1,30,20,ML", "2,12,,,Weld", "2,13,30,20,ML")
    with pytest.raises(InputError, match=r"row 6.*as if another run began"):
        read(f"{HEAD},event", *run, *run)


def test_the_option_that_the_message_names_chooses_a_real_run(shared_data):
    path = shared_data / "two_runs_matched.csv"
    options = OPTIONS | {"units": {"distance": "m", "depth": "fraction", "length": "mm"}}
    with pytest.raises(InputError, match="--run '2020'"):
        read_inspection(path, ListOptions(**options))
    for year, count in pd.read_csv(path)["iliyr"].value_counts().items():
        assert len(read_inspection(path, ListOptions(**options, run=str(year))).features) == count
