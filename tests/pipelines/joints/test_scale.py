"""Checkpoints, several devices and several processes give the result of a plain run, to the last bit."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxrel.pipelines import JointModel, assess_joints
from tests.pipelines.joints.cases import IGNORE_NOT_OK, joint, synthetic_line

pytestmark = pytest.mark.filterwarnings(IGNORE_NOT_OK)

FEATURES = 1600  # three batches
CHILD = f"""
import sys
import jax
import numpy as np

role, out, *rest = sys.argv[1:]
if role == "process":
    address = "127.0.0.1:" + rest[0]
    jax.distributed.initialize(
        address, 2, int(rest[1]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
if role == "devices":
    jax.config.update("jax_num_cpu_devices", 2)

from jaxrel.pipelines import assess_joints
from jaxrel.pipelines.joints._kernel import sampler
from tests.pipelines.joints.cases import synthetic_line

def wait_to_be_killed(done, total):
    if done:
        print(done, flush=True)
        sys.stdin.read()

used, kernel = set(), sampler.run_tasks
def watched(arrays, *arguments, **settings):
    used.add(arrays.common.device.id)
    return kernel(arrays, *arguments, **settings)
sampler.run_tasks = watched

settings = dict(checkpoint=out, progress=wait_to_be_killed) if role == "victim" else dict()
result = assess_joints(synthetic_line({FEATURES}), target_cov=0.05, **settings)
np.savez(out, p=[result.p_leak, result.p_burst, result.cov_leak, result.cov_burst], used=sorted(used))
"""


def numbers(result):
    return [result.p_leak, result.p_burst, result.cov_leak, result.cov_burst]


@pytest.fixture(scope="module")
def expected():
    return numbers(assess_joints(synthetic_line(FEATURES), target_cov=0.05))


def test_a_checkpoint_keeps_each_status(tmp_path):
    path, features = tmp_path / "run.checkpoint", joint([40, 90], 80, ["1", "2"])
    first, resumed = (assess_joints(features, method="monte-carlo", n=64, checkpoint=path) for _ in range(2))
    assert list(resumed.status) == list(first.status) == ["imprecise", "imprecise"]
    with np.load(path) as saved:  # as release 0.1.0 numbered them
        assert saved["status"].tolist() == [1, 1]


@pytest.fixture
def launch(compiled_code):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(compiled_code), "JAX_PLATFORMS": "cpu"}
    children = []

    def start(*arguments):
        command = [sys.executable, "-c", CHILD, *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        children.append(subprocess.Popen(command, cwd=Path(__file__).parents[3], env=environment, **pipes))
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()


def test_a_killed_run_resumes(launch, expected, tmp_path):
    path = tmp_path / "run.checkpoint"
    child = launch("victim", path)
    finished = int(child.stdout.readline())
    child.kill()
    assert child.wait() != 0
    assert 0 < finished < FEATURES

    calls = []
    result = assess_joints(
        synthetic_line(FEATURES),
        target_cov=0.05,
        checkpoint=path,
        progress=lambda done, _: calls.append(done),
    )
    assert calls[0] == finished
    np.testing.assert_array_equal(numbers(result), expected)


def test_two_devices(launch, expected, tmp_path):
    assert launch("devices", tmp_path / "out.npz").wait(300) == 0
    with np.load(tmp_path / "out.npz") as saved:
        assert list(saved["used"]) == [0, 1]
        np.testing.assert_array_equal(saved["p"], expected)


def test_two_processes(launch, expected, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    children = [launch("process", tmp_path / f"{i}.npz", port, i) for i in range(2)]
    assert [child.wait(300) for child in children] == [0, 0]
    for i in range(2):
        with np.load(tmp_path / f"{i}.npz") as saved:
            assert len(saved["used"]) == 1  # it did some of the work
            np.testing.assert_array_equal(saved["p"], expected)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"years": 3},
        {"method": "form"},
        {"model": JointModel(leak_fraction=0.9)},
        {"features": joint(41, 80)},
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(change, tmp_path):
    settings = {"features": joint(40, 80), "years": 2, "checkpoint": tmp_path / "c"}
    first = assess_joints(**settings)
    with pytest.raises(ValueError, match="another problem"):
        assess_joints(**settings | change)
    np.testing.assert_array_equal(numbers(assess_joints(**settings)), numbers(first))


def test_a_damaged_checkpoint_is_refused(tmp_path):
    path = tmp_path / "c"
    result = assess_joints(joint(40, 80), years=2, checkpoint=path)
    whole = path.read_bytes()
    value = result.p_burst[0, 1].tobytes()
    for damaged in (b"", whole[: len(whole) // 2], whole.replace(value, value[::-1])):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            assess_joints(joint(40, 80), years=2, checkpoint=path)
