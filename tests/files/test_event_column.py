"""Events under headers that do not announce them, and repairs that are listed as one row."""

import pytest

from jaxrel.files.errors import InputError
from tests.files.reading import HEAD, notes, read_sample

ROWS = (
    "1,0,,,Girth weld 1",
    "1,1,25,40,Metal loss",
    "1,2,,,Start sleeve",
    "1,2.3,84,50,Corrosion under sleeve",
    "1,3,,,End sleeve",
    "1,4,3,250,Dent",
    "1,5,,1500,Bend",
    "1,6,18,30,Mill anomaly",
)


def test_the_samples():
    features = read_sample("event_comment_header.csv").features
    assert (features.repaired.tolist(), features.grows.tolist()) == (
        [False, True, False],
        [True, True, False],
    )
    assert read_sample("event_comment_dent.csv").features.depth_pct.tolist() == [25]
    assert read_sample("events_in_comments.csv").features.depth_pct.tolist() == [28, 35]
    assert read_sample("mill_words.csv").features.grows.tolist() == [False, False, True]
    assert read_sample("repair_one_row.csv").features.repaired.tolist() == [False, True]


@pytest.mark.parametrize("header", ["Event/Remark", "Comments", "Kind", "Ereignis", "Тип", ""])
def test_a_column_of_event_words_is_the_event_column(read, header):
    inspection = read(f"{HEAD},{header}", *ROWS)
    features = inspection.features
    assert features.depth_pct.tolist() == [25, 84, 18]
    assert (features.repaired.tolist(), features.grows.tolist()) == (
        [False, True, False],
        [True, True, False],
    )
    assert {"field": "event", "column": header or "#5", "unit": None} in inspection.mapping


def test_it_is_read_beside_an_event_column_that_says_too_little(read):
    rows = ("1,0,,,WELD,", "1,1,25,40,ANOM,CORR", "1,4,3,250,ANOM,DENP")
    assert read(f"{HEAD},Type,Ausprägung", *rows).features.depth_pct.tolist() == [25]


def test_it_can_be_turned_off(read):
    assert len(read(f"{HEAD},Kind", ROWS[1], ROWS[5], columns={"event": ""}).features) == 2


@pytest.mark.parametrize(
    "remark", ["near bend", "bend", "girth weld", "under sleeve", "Mill Creek", "near dent", "check in 2030"]
)
@pytest.mark.parametrize("others", [ROWS[:2], ("1,0,,,Weld", "1,1,25,40,"), ("1,1,25,40,",)])
def test_a_remark_never_takes_metal_loss_out(read, others, remark):
    features = read(f"{HEAD},Comments", *others, f"1,7,60,40,{remark}").features
    assert (features.depth_pct.tolist(), features.grows.tolist()) == ([25, 60], [True, True])


@pytest.mark.parametrize(("remark", "warned"), [("dent", True), ("in a gouge?", True), ("no cracks", False)])
def test_a_flaw_in_a_remark_gives_a_warning(read, remark, warned):
    inspection = read(f"{HEAD},Notes", "1,1,25,40,", f"1,7,60,40,{remark}")
    assert len(inspection.features) == 2
    assert ("(row 3). If that column says what each row is" in notes(inspection, warning=True)) == warned


@pytest.mark.parametrize(
    "rows",
    [
        ("1,1,25,40,Korrosion", "1,4,3,250,Delle"),
        ("1,1,25,40,Потеря металла", "1,4,3,250,Вмятина"),
        ("1,0,,,Hitsi", "1,1,25,40,Korroosio", "1,4,3,250,Lommo"),
    ],
)
def test_events_in_another_language_are_asked_about(read, rows):
    with pytest.raises(InputError, match=r"seems to say what each row is.*--column 'event=Art'"):
        read(f"{HEAD},Art", *rows)
    loss, dent = (row.split(",")[-1] for row in rows[-2:])
    assert read(f"{HEAD},Art", *rows, events={loss: "metal-loss", dent: "ignore"}).features.depth_pct == [25]


def test_a_long_column_of_numbered_events_is_asked_about(read):
    rows = [f"{i},{12 * i},25,40,{'Dent' if i % 9 == 0 else 'Metal loss'} {i}" for i in range(3000)]
    with pytest.raises(InputError, match="--column 'event=Item'"):
        read(f"{HEAD},Item", *rows)


@pytest.mark.parametrize("row", ["1,5,,1500,Bogen", "1,5,,300,near valve", "1,5,4,,Ovalität"])
@pytest.mark.parametrize("first", ["1,1,25,40,", "1,1,25,40,corrosion"])
def test_skipping_is_not_advised_for_a_row_that_may_be_something_else(read, first, row):
    with pytest.raises(InputError, match=r"row 3.*may not be metal loss.*--column 'event=Remarks'") as caught:
        read(f"{HEAD},Remarks", first, row)
    assert "--skip-bad-rows" not in str(caught.value)


@pytest.mark.parametrize("repair", ["Sleeve", "Repair shell", "Shell", "Composite wrap", "Start sleeve"])
def test_one_row_repairs_what_it_surely_covers(read, repair):
    pits = (f"1,{distance},60,50,Metal loss" for distance in (14.4, 14.8, 15.4, 15.8, 16))
    inspection = read(f"{HEAD},event", f"1,15,,900,{repair}", *pits)
    assert inspection.features.repaired.tolist() == [False, False, True, False, False]
    assert "listed as one row, still assessed: 2 (rows 4, 6)" in notes(inspection, warning=True)


@pytest.mark.parametrize(
    ("row", "warned"),
    [
        ("900,Repair clamp", True),
        ("900,Patch", True),
        ("12000,Sleeve", True),
        ("900,Shrink sleeve", False),
        ("900,Shell crossing", False),
        ("900,Casing", False),
    ],
)
def test_a_doubtful_repair_repairs_nothing(read, row, warned):
    inspection = read(f"{HEAD},event", f"1,15,,{row}", "1,15.2,60,50,Metal loss")
    assert not inspection.features.repaired.any()
    assert ("still assessed: 1 (row 3)" in notes(inspection, warning=True)) == warned


@pytest.mark.parametrize(("words", "repaired"), [("repair shell", True), ("Shell station", False)])
def test_a_shell_with_two_ends(read, words, repaired):
    rows = (f"1,1,,,Start of {words}", "1,2,60,30,Metal loss", f"1,3,,,End of {words}")
    assert read(f"{HEAD},event", *rows).features.repaired.tolist() == [repaired]


def test_an_event_that_only_says_where_is_asked_about(read):
    with pytest.raises(InputError, match=r"row 3.*'near bend'.*--event"):
        read(f"{HEAD},event / comment", "1,1,25,40,Metal loss", "1,7,60,40,near bend")


@pytest.mark.parametrize(
    "header", ["Feature type / remarks", "Type & comment", "Identification and comments"]
)
def test_a_header_of_two_parts_announces_the_events(read, header):
    inspection = read(f"{HEAD},{header}", "1,1,25,40,", "1,2,30,40,", "1,4,3,250,Dent")
    assert inspection.features.depth_pct.tolist() == [25, 30]


def test_events_in_short_codes_are_asked_about(read):
    with pytest.raises(InputError, match=r"seems to say what each row is.*--column 'event=Code'"):
        read(f"{HEAD},Code", "1,0,,,W", "1,1,25,40,K", "1,4,3,250,D")


@pytest.mark.parametrize("remark", ["some ovality", "with deformation", "at a bulge"])
def test_a_deformation_in_a_remark_gives_a_warning(read, remark):
    inspection = read(f"{HEAD},Notes", "1,1,25,40,", f"1,7,60,40,{remark}")
    assert "names a dent, crack or the like: 1 (row 3)" in notes(inspection, warning=True)


def test_skipping_is_not_advised_where_a_column_of_numbers_may_say_what_a_row_is(read):
    with pytest.raises(InputError, match=r"row 3.*may not be metal loss") as caught:
        read(f"{HEAD},Code", "1,1,25,40,11", "1,5,,1500,42")
    assert "--skip-bad-rows" not in str(caught.value)


@pytest.mark.parametrize(
    ("event", "grows"),
    [
        ("Metal loss MANU", False),
        ("Metal loss (fabrication)", False),
        ("Metal loss - rolling", False),
        ("Metal loss at mill defect", False),
        ("Metal loss in rolling terrain", True),
        ("Metal loss near Mill Creek", True),
        ("Metal loss at the paper mill", True),
        ("Metal loss by the old mill", True),
        ("Metal loss suspected mill", True),
        ("Mill anomaly with erosion", True),
    ],
)
def test_only_a_sure_word_for_the_mill_stops_growth(read, event, grows):
    assert read(f"{HEAD},event", f"1,1,25,40,{event}").features.grows.tolist() == [grows]


@pytest.mark.parametrize(
    ("words", "comment"),
    [
        ("sleeve?", ""),
        ("possible sleeve", ""),
        ("sleeve (failed)", ""),
        ("sleeve", "to be installed"),
        ("sleeve", "removed in 2019"),
        ("wrap", "disbonded"),
    ],
)
def test_a_sleeve_in_doubt_repairs_nothing(read, words, comment):
    head, pit = f"{HEAD},event,comments", "1,2,60,30,Metal loss,"
    two_ends = read(head, f"1,1,,,Start {words},{comment}", pit, f"1,3,,,End {words},")
    assert not two_ends.features.repaired.any()
    assert "leave doubt that it holds, still assessed: 1 (row 3)" in notes(two_ends, warning=True)
    one_row = read(head, f"1,1.9,,900,{words},{comment}", pit)
    assert not one_row.features.repaired.any()
    assert "still assessed: 1 (row 3)" in notes(one_row, warning=True)


def test_a_plain_comment_leaves_a_sleeve_alone(read):
    rows = ("1,1,,,Start sleeve,installed 2019", "1,2,60,30,Metal loss,", "1,3,,,End sleeve,")
    assert read(f"{HEAD},event,comments", *rows).features.repaired.tolist() == [True]


@pytest.mark.parametrize(
    "row",
    ["900,Reinforcement,", "900,Petrosleeve,", "900,Armour plate,", ",Sleeve,", "900,Other,repair clamp"],
)
def test_other_repairs_of_one_row_name_the_pit(read, row):
    pits = ("1,15.2,60,50,Metal loss,", "1,18,60,50,Metal loss,")
    inspection = read(f"{HEAD},event,comments", f"1,15,,{row}", *pits)
    assert not inspection.features.repaired.any()
    assert "listed as one row, still assessed: 1 (row 3)" in notes(inspection, warning=True)
