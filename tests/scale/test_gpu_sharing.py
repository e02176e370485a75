"""Which GPU each process of a job takes. The processes are threads, and the GPUs and the coordinator are mocks."""

import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import pytest

from jaxrel.cli import distributed
from jaxrel.files.errors import InputError
from jaxrel.numerics import gpu_sharing

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="JAX has CUDA on Linux only")


@pytest.fixture
def run_host(monkeypatch, tmp_path):
    """Joins some processes of a job, by index with their environments, on a host of four GPUs."""
    for name in ("nvidia0", "nvidia1", "nvidia2", "nvidia3", "nvidiactl", "nvidia-uvm"):
        (tmp_path / name).touch()
    own = threading.local()

    def update(option, value):
        assert option in jax.config.values and "cuda_visible" in option
        own.taken = value

    monkeypatch.setattr(gpu_sharing, "jax", SimpleNamespace(config=SimpleNamespace(update=update)))
    monkeypatch.setattr(gpu_sharing, "_DEVICE_FILES", tmp_path)
    monkeypatch.setattr(gpu_sharing, "os", own)
    monkeypatch.setattr(distributed, "os", own)
    monkeypatch.setattr(jax, "process_index", lambda: own.index)

    def run(processes, launcher=None, owners=(0, 1)):
        address, everyone = f"{uuid.uuid4().hex}.invalid:7000", threading.Barrier(len(processes), timeout=20)

        def devices():
            own.opened = own.taken
            everyone.wait()
            return [SimpleNamespace(process_index=owner) for owner in owners]

        def process(index):
            own.index, own.environ, own.taken = index, processes[index], "all"
            assert distributed.join(launcher or f"{address},8,{index}") == (index == 0)
            return own.opened

        monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: everyone.wait())
        monkeypatch.setattr(jax, "devices", devices)
        with ThreadPoolExecutor(len(processes)) as pool:
            return list(pool.map(process, processes))

    return run


def seeing(gpus):
    return {"CUDA_VISIBLE_DEVICES": gpus}


BY_ADDRESS = {
    "three share a host": ({0: {}, 3: {}, 6: {}}, ["0", "1", "2"]),
    "alone on its host": ({2: {}}, ["all"]),
    "a part of the host": ({4: seeing("2,3"), 5: seeing("2,3")}, ["0", "1"]),
    "split by the user": ({0: seeing("0"), 1: seeing("1")}, ["0", "0"]),
    "more processes than GPUs": ({index: {} for index in range(5)}, ["0", "1", "2", "3", "0"]),
    "chosen by the user": ({0: {"JAX_LOCAL_DEVICE_IDS": "2,3"}, 1: {}}, ["all", "1"]),
}


@pytest.mark.parametrize("name", BY_ADDRESS)
def test_processes_that_share_a_host_take_one_gpu_each(run_host, name):
    processes, taken = BY_ADDRESS[name]
    assert run_host(processes) == taken


@pytest.mark.parametrize(
    ("launcher", "shown_by", "number"),
    [
        ("slurm", "SLURM_STEP_NODELIST", "SLURM_LOCALID"),
        ("ompi", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ],
)
def test_a_launcher_says_whose_turn_it_is(run_host, launcher, shown_by, number):
    tasks = {4 + turn: {shown_by: "set", number: str(turn)} for turn in range(3)}
    assert run_host(tasks, launcher) == ["0", "1", "2"]
    bound = {index: variables | seeing("0") for index, variables in tasks.items()}
    assert run_host(bound, launcher) == ["0", "0", "0"]
    with pytest.raises(InputError, match=f"{number} is not set"):
        run_host({0: {shown_by: "set"}}, launcher)


def test_a_job_with_unlike_numbers_of_devices_is_refused(run_host):
    with pytest.raises(InputError, match="from 1 to 4 devices"):
        run_host({0: {}}, owners=(0, 0, 0, 0, 1, 2))


def test_a_mark_belongs_to_one_job_and_ends_with_its_process():
    job, other = uuid.uuid4().hex, uuid.uuid4().hex
    with gpu_sharing.present_on_host(job, 3, 0) as present, gpu_sharing.present_on_host(other, 3, 1):
        with gpu_sharing.present_on_host(job, 3, 2):
            assert present() == [0, 2]
        assert present() == [0]
