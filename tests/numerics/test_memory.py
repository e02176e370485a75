import subprocess
import sys

import pytest

from jaxrel.numerics import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads the limits of Linux")


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/job/step\n", {"job/step/memory.max": "max", "job/memory.max": "1000"}),
        ("0::/outside\n", {"memory.max": "1000"}),
        ("3:cpu:/\n4:memory:/job\n", {"memory/job/memory.limit_in_bytes": "1000"}),
    ],
    ids=["a job", "a container", "the older control groups"],
)
def test_the_limit_of_a_control_group_counts(groups, limits, tmp_path, monkeypatch):
    for name, text in ({"groups": groups, "pages": "0 0 0 0 0 0 0"} | limits).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_PROCESS_PAGES", tmp_path / "pages")
    monkeypatch.setattr(memory, "_PROCESS_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(memory, "_GROUP_TREE", tmp_path)
    assert memory.host_memory() == 1000


UNDER_A_LIMIT = """
import mmap, resource
from jaxrel.numerics.memory import host_memory

resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
before = host_memory()
untouched = mmap.mmap(-1, 10**8)
print(before, host_memory())
"""


def test_the_limit_of_the_process_counts_less_what_it_holds():
    before, after = map(int, subprocess.check_output([sys.executable, "-c", UNDER_A_LIMIT]).split())
    assert before < 4 * 10**9 and before - after == pytest.approx(10**8, rel=0.05)


def test_the_advised_n_fits(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 8e9)
    with pytest.raises(ValueError, match=r"n = 1,000,000,000 would need about 800.0 GB.*below 1.0e\+07"):
        memory.require_level_fits(10**9, 10, runs=2)
    memory.require_level_fits(10**7, 10, runs=2)


def test_a_users_words_are_not_taken_for_the_allocators():
    assert not memory.ran_out_of_memory(ValueError("row 3: 'out of memory' is not a number"))
