"""A saved program is used without tracing, and only where it is the right one."""

import jax
import numpy as np
import pytest

from jaxrel.numerics import saved_programs


@pytest.fixture
def as_in_a_new_process(tmp_path, monkeypatch):
    """Calls a kernel that has nothing in memory. Returns its result, and whether it was traced."""
    monkeypatch.setattr(saved_programs, "_folder", tmp_path)

    def call(x, power=2):
        traces = []

        def raised(x, *, power):
            traces.append(x)
            return jax.lax.fori_loop(0, 3, lambda _, total: total + x**power, 0 * x)

        return saved_programs.saved_jit(raised, static_argnames="power")(x, power=power), bool(traces)

    return call


def test_each_shape_type_and_setting_is_traced_once(as_in_a_new_process):
    cases = [(np.arange(3.0), 2), (np.arange(4.0), 2), (np.arange(3), 2), (np.arange(3.0), 3)]
    for again in (0, 1):
        for x, power in cases:
            result, traced = as_in_a_new_process(x + again, power)
            np.testing.assert_array_equal(result, 3 * (x + again) ** power)
            assert traced != again


def test_a_damaged_program_is_replaced(as_in_a_new_process, tmp_path):
    as_in_a_new_process(2.0)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    for damaged in (b"", whole[:-9], whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]):
        file.write_bytes(damaged)
        assert as_in_a_new_process(2.0) == (12, True)
        assert as_in_a_new_process(3.0) == (27, False)


def test_other_source_or_libraries_do_not_take_the_program(as_in_a_new_process, monkeypatch):
    as_in_a_new_process(2.0)
    monkeypatch.setattr(saved_programs, "_surroundings", lambda: "others")
    assert as_in_a_new_process(2.0) == (12, True)


def test_a_folder_that_is_gone_only_costs_the_compiling(as_in_a_new_process, tmp_path):
    tmp_path.rmdir()
    assert as_in_a_new_process(2.0) == (12, True)
