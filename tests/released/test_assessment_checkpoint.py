"""Half-finished checkpoints of release 0.1.0 resume, and so do today's after whatever a release may change."""

import shutil

import numpy as np
import pandas as pd
import pytest

import jaxrel
from jaxrel.cli import main
from jaxrel.pipelines import Features, JointModel
from jaxrel.pipelines.joints import assess
from tests.pipelines.joints.cases import IGNORE_NOT_OK
from tests.released.write_assessment_checkpoints import COLUMNS, LIST, OPTIONS, call

pytestmark = pytest.mark.filterwarnings(IGNORE_NOT_OK)


def released(name, folder):
    """A copy of a checkpoint, and the probabilities in it, [joint, mode, year]."""
    path = shutil.copy(LIST.with_name(f"{name}.checkpoint"), folder)
    with np.load(path) as saved:
        return path, saved["p"]


def probabilities(result):
    """Of the joints c, a, b, d and e, which have unrepaired features."""
    return np.stack([result.p_leak, result.p_burst], axis=1)[result.joint != "gone"]


@pytest.fixture
def computed(monkeypatch):
    """The number of features in each joint that reaches an estimator."""
    counts = []

    def watch(estimator):
        return lambda job, batch: counts.extend(batch.counts) or estimator(job, batch)

    monkeypatch.setattr(assess, "_ESTIMATORS", {name: watch(f) for name, f in assess._ESTIMATORS.items()})
    return counts


def next_release(monkeypatch, new_setting=1.0):
    """Another version, and a config of a newer format, in another order and with new settings."""
    for module in (jaxrel, jaxrel._version):
        monkeypatch.setattr(module, "__version__", "7.0.0")
    to_config = JointModel.to_config

    def newer(model):
        config = dict(reversed(to_config(model).items())) | {"format_version": 2, "new_switch": False}
        # The model of the call "auto" has a depth std, and the default model has none.
        return config | {"wall": {"new_setting": new_setting if model.depth.std else 1.0} | config["wall"]}

    monkeypatch.setattr(JointModel, "to_config", newer)


@pytest.mark.parametrize(
    ("name", "reused", "sizes"),
    [("auto", [0, 1, 2], [2, 1]), ("monte-carlo", [0, 1, 2], [2, 1]), ("mod-b31g", [0, 2], [2, 2, 1])],
)
def test_finished_joints_are_reused(name, reused, sizes, tmp_path, computed, monkeypatch):
    next_release(monkeypatch)
    path, saved = released(name, tmp_path)
    resumed = probabilities(call(name, checkpoint=path))
    assert computed == sizes
    np.testing.assert_array_equal(resumed[reused], saved[reused])
    others = np.delete(np.arange(5), reused)
    np.testing.assert_array_equal(resumed[others], probabilities(call(name))[others])


def test_a_joint_whose_flow_stress_is_now_capped_is_corrected_even_across_a_second_kill(
    tmp_path, monkeypatch
):
    path, saved = released("mod-b31g", tmp_path)
    monkeypatch.setattr(assess, "ROWS", 1)  # one joint a batch
    done = []

    def stop_once(features, _):
        done.append(features)
        if len(done) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        call("mod-b31g", checkpoint=path, progress=stop_once)
    result = call("mod-b31g", checkpoint=path, progress=stop_once)
    assert done == [3, 5, 5, 7, 8]
    assert probabilities(result)[1, 1, 0] > 1.2 * saved[1, 1, 0]


def test_unchecked_form_results_are_computed_again(tmp_path, computed):
    result = call("form", checkpoint=released("form", tmp_path)[0])
    assert computed == [2, 2, 1, 2, 1]
    assert (result.n_samples[result.joint != "gone"] > 0).all()


def test_the_command_resumes(tmp_path, computed, monkeypatch):
    next_release(monkeypatch)
    path, saved = released("command", tmp_path)
    assert main(["assess", str(LIST), "--out", str(tmp_path / "out"), *OPTIONS, "--checkpoint", path]) == 0
    assert computed == [1, 2]
    joints = pd.read_csv(tmp_path / "out/joints.csv")
    np.testing.assert_allclose(joints["p_burst"][:10], saved[:, 1].ravel(), rtol=1e-5)


def test_a_checkpoint_of_today_resumes_in_the_next_release(tmp_path, computed, monkeypatch):
    first = call("auto", checkpoint=tmp_path / "c")
    computed.clear()
    next_release(monkeypatch)
    np.testing.assert_array_equal(call("auto", checkpoint=tmp_path / "c").p_burst, first.p_burst)
    assert not computed
    monkeypatch.undo()
    next_release(monkeypatch, new_setting=2.0)
    with pytest.raises(ValueError, match="another problem"):
        call("auto", checkpoint=tmp_path / "c")


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 4},
        {"years": 9},
        {"target_cov": 0.03},
        {"method": "importance"},
        {"model": JointModel(depth={"std": 6}, depth_growth={"mean": 0.3, "cov": 0.4})},
        {"features": Features(**COLUMNS | {"pressure_mpa": 7.6})},
        {"features": Features(**COLUMNS | {"repaired": False})},
    ],
)
def test_other_work_is_still_refused(change, tmp_path):
    with pytest.raises(ValueError, match="another problem"):
        call("auto", checkpoint=released("auto", tmp_path)[0], **change)


def test_a_tensile_strength_that_moves_the_cap_is_other_work(tmp_path):
    call("mod-b31g", checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="another problem"):
        call("mod-b31g", checkpoint=tmp_path / "c", features=Features(**COLUMNS | {"smts_mpa": 531}))
