import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.numerics.checkpoint import Checkpoint
from tests.cases import assert_agrees, key, parabola, parabolic, smooth
from tests.scale import job


def test_a_killed_process_resumes_to_the_uninterrupted_result(tmp_path):
    path = tmp_path / "run.checkpoint"
    command = [sys.executable, "-m", "tests.scale.job", "long", str(path)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes) as process:
        assert process.stdout.readline() == "stalled\n"
        process.kill()
    fresh, resumed = [], []
    whole = job.long_run(None, lambda done, _: fresh.append(done))
    assert job.long_run(path, lambda done, _: resumed.append(done)).n_failures == whole.n_failures
    assert 0 < len(resumed) < len(fresh)


def test_weighted_sums_resume_to_the_last_bit(tmp_path):
    def run(**settings):
        return rel.importance_sampling(smooth(3.0), key=key(), target_cov=0.003, at={"x1": 3.0}, **settings)

    def interrupt(done, total):
        if done > 100_000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "c", progress=interrupt)
    resumed, whole = run(checkpoint=tmp_path / "c"), run()
    assert (resumed.pf, resumed.n_evals) == (whole.pf, whole.n_evals)


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "run.checkpoint"
    rel.monte_carlo(smooth(2.0), key=key(), n=1000, checkpoint=path)
    return path


@pytest.mark.parametrize(
    "change",
    [
        {"problem": lambda: smooth(2.001)},
        {
            "problem": lambda: smooth(2.0).with_limit_state(
                lambda x: jnp.where(x["x2"] > 30, -1.0, parabolic(x))
            )
        },
        {"key": key(1)},
        {"n": 2000},
    ],
    ids=["parameter", "a far corner of g", "key", "n"],
)
def test_another_problems_checkpoint_is_refused_and_kept(saved, change):
    before, settings = saved.read_bytes(), {"problem": lambda: smooth(2.0), "key": key(), "n": 1000} | change
    with pytest.raises(ValueError, match="belongs to another"):
        rel.monte_carlo(settings.pop("problem")(), checkpoint=saved, **settings)
    assert saved.read_bytes() == before


def test_no_damage_changes_the_answer(saved):
    whole, right = saved.read_bytes(), rel.monte_carlo(smooth(2.0), key=key(), n=1000).n_failures
    flipped = [whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(0, len(whole), 97)]
    refusals = 0
    for content in [b"", b"text", whole[: len(whole) // 2], *flipped]:
        saved.write_bytes(content)
        try:  # a flipped time stamp does no harm
            assert rel.monte_carlo(smooth(2.0), key=key(), n=1000, checkpoint=saved).n_failures == right
        except ValueError as error:
            assert "is damaged" in str(error)
            refusals += 1
    assert refusals > len(flipped) / 2


def test_a_newer_format_is_refused(saved):
    with saved.open("wb") as file:
        np.savez(file, _header=json.dumps({"format": "jaxrel-checkpoint", "format_version": 2}))
    with pytest.raises(ValueError, match="from a newer jaxrel"):
        rel.monte_carlo(smooth(2.0), key=key(), n=1000, checkpoint=saved)


def test_a_full_disk_keeps_the_last_save(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    file = Checkpoint(tmp_path / "c", "work")
    file.save({"done": 1})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"could not be saved \(No space left"):
        file.save({"done": 2})
    assert file.load() == {"done": 1} and list(tmp_path.iterdir()) == [tmp_path / "c"]


def test_checkpoints_need_a_plain_call_and_a_folder(tmp_path):
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda k: rel.monte_carlo(smooth(), key=k, n=10, checkpoint=tmp_path / "c"))(key())
    with pytest.raises(ValueError, match="existing folder"):
        rel.monte_carlo(smooth(2.0), key=key(), n=1000, checkpoint=tmp_path / "absent" / "c")


@pytest.mark.parametrize(
    ("method", "n"),
    [(rel.line_sampling, 20_000), (rel.directional_sampling, 10_000), (rel.cross_entropy, 10_000)],
)
def test_every_sampler_of_the_driver_reports_and_resumes(method, n, tmp_path):
    problem, seen = smooth(3.0), []
    settings = {"key": key(), "n": n, "checkpoint": tmp_path / "run.npz"}
    first = method(problem, progress=lambda *counts: seen.append(counts), **settings)
    assert seen[-1] == (n, n) and len(seen) > 1
    again = method(problem, progress=lambda *counts: pytest.fail("it sampled again"), **settings)
    assert_agrees(again, parabola(3.0, 0.2))
    assert again.pf == pytest.approx(float(first.pf), rel=1e-12)
    with pytest.raises(ValueError, match="another problem"):
        method(smooth(3.1), **settings)
