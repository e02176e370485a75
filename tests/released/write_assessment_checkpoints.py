"""Write half-finished checkpoints of a synthetic list, with whichever jaxrel is on the path.

The files in assessment_checkpoints/ came from release 0.1.0, and must never be written again by a later one:

    PYTHONPATH=FOLDER_OF_THAT_RELEASE python tests/released/write_assessment_checkpoints.py NEW_FOLDER
"""

import contextlib
import sys
import tempfile
from pathlib import Path
from unittest import mock

from jaxrel.cli import main
from jaxrel.pipelines import Features, JointModel, assess_joints

LIST = Path(__file__).with_name("assessment_checkpoints") / "list.csv"
OPTIONS = ["--diameter", "24in", "--grade", "X65", "--pressure", "7MPa", "--years", "4", "--seed", "5"]
COLUMNS = {
    "joint": ["c", "a", "gone", "c", "b", "a", "d", "e", "d"],
    "depth_pct": [30, 45, 70, 52, 38, 20, 41, 25, 33],
    "length_mm": [200, 90, 50, 30, 150, 400, 60, 300, 80],
    "repaired": [0, 0, 1, 0, 0, 0, 0, 0, 0],
    "wall_mm": 7.1,
    "diameter_mm": 508,
    "pressure_mpa": 7.5,
    "smys_mpa": 448,
    # One feature of joint a has a tensile strength below its Modified B31G flow stress.
    "smts_mpa": [531, 470, 531, 531, 531, 531, 531, 531, 531],
}
CALLS = {
    "auto": {"model": JointModel(depth={"std": 6}, depth_growth={"mean": 0.3}), "seed": 3},
    "mod-b31g": {"model": JointModel(burst_model="mod-b31g"), "target_cov": 0.01},
    "form": {"method": "form"},
    "monte-carlo": {"method": "monte-carlo", "samples": 2000},
}


def call(name, **changes):
    return assess_joints(**{"features": Features(**COLUMNS)} | CALLS[name] | changes)


def _stop_after_one_batch(done, total):
    if done:
        raise KeyboardInterrupt


def write(folder):
    for name in CALLS:
        rows = 23 * 5 * (16 if name == "monte-carlo" else 2)  # makes a batch of five features
        with mock.patch("jaxrel.pipelines.joints.assess.ROWS", rows), contextlib.suppress(KeyboardInterrupt):
            call(name, checkpoint=folder / f"{name}.checkpoint", progress=_stop_after_one_batch)
    with (
        mock.patch("jaxrel.pipelines.joints.assess.ROWS", 11 * 3 * 2),  # three features
        mock.patch("jaxrel.cli.assess.progress_bar", lambda _: contextlib.nullcontext(_stop_after_one_batch)),
        tempfile.TemporaryDirectory() as out,
    ):
        main(
            ["assess", str(LIST), "--out", out, *OPTIONS, "--checkpoint", str(folder / "command.checkpoint")]
        )


if __name__ == "__main__":
    write(Path(sys.argv[1]))
