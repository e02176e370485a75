"""What `jaxrel assess` says of features outside the limits of a burst model, and of joints that are not ok."""

import json

from jaxrel.cli import main


def test_doubts_are_notes_and_not_python_warnings(tmp_path, capsys):
    # Warnings are errors in these tests, so one that escaped the command would end it.
    source = tmp_path / "list.csv"
    source.write_text("joint,distance [m],depth [%],length [mm]\n10,4,68,20\n10,6,30,90\n")
    pipe = "--diameter 20in --wall 5.56mm --smys 520MPa --smts 550MPa --pressure 5.7MPa"
    options = f"{pipe} --burst-model mod-b31g --samples 512 --years 4".split()
    assert main(["assess", str(source), "--out", str(tmp_path / "out"), *options]) == 0
    printed = capsys.readouterr()
    assert "Warning: Features outside the limits of Modified B31G (SMYS above 483 MPa)" in printed.out
    assert "Note: Features whose Modified B31G flow stress is capped at the SMTS" in printed.out
    assert "2 (rows 2-3)" in printed.out and "1 joint is not ok" in printed.out
    assert printed.err == ""
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert "483 MPa" in record["assumptions"]["limits of the burst model"]
    assert "outside the limits" in (tmp_path / "out/report.html").read_text()
