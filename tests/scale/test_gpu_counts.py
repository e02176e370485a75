"""The counting of `make gpu-check`, on a program small enough to count by eye."""

import pytest

from benchmarks.gpu import Compiled, Kernel
from benchmarks.gpu import __main__ as command
from benchmarks.gpu.counting import Counts, count
from jaxrel.methods.registry import ESTIMATORS

PROGRAM = """HloModule example, is_scheduled=true

FileNames
1 "jaxrel/methods/levels.py"
2 "jaxrel/numerics/host/control.py"

FunctionNames
1 "run_levels"
2 "while_loop"

FileLocations
1 {file_name_id=1 function_name_id=1 line=1}
2 {file_name_id=2 function_name_id=2 line=1}

StackFrames
1 {file_location_id=1 parent_frame_id=1}
2 {file_location_id=2 parent_frame_id=2}

%fused (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  ROOT %n = f64[] negate(%p)
}

%one (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  ROOT %a = f64[] fusion(%p), kind=kLoop, calls=%fused
}

%two (p: f64[]) -> (f64[], f64[]) {
  %p = f64[] parameter(0)
  %a = f64[] fusion(%p), kind=kLoop, calls=%fused
  %b = f64[] copy(%a)
  ROOT %t = (f64[], /*index=1*/f64[]) tuple(%a, %b)
}

%level (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  %known = f64[] while(%p), condition=%one, body=%two, backend_config={"known_trip_count":{"n":"9"}}
  %open = f64[] while(%known), condition=%one, body=%one
  ROOT %c = f64[] conditional(%p, %open, %open), true_computation=%one, false_computation=%two
}

ENTRY %main (p: f64[]) -> f64[] {
  %p = f64[] parameter(0)
  %a = f64[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %w = f64[] while(%a), condition=%one, body=%level, metadata={op_name="while" stack_frame_id=2}
}
"""


def test_a_turn_counts_its_inner_loops_its_larger_branch_and_its_condition():
    assert count(PROGRAM, "run_levels") == Counts(launches=9 * 2 + 2 + 2 + 1, waits=3, open_loops=1)
    assert count(PROGRAM) == Counts(launches=24, waits=3, open_loops=2)
    with pytest.raises(ValueError, match="those of: run_levels"):
        count(PROGRAM, "descend")


@pytest.mark.parametrize(("length", "launches"), [(4096, 1), (10_000, 6), (2_621_440, 66)])
def test_a_sort_takes_the_launches_that_xla_lists_for_it(length, launches):
    """The last two are from XLA's own dump of its launches for an A100."""
    line = f"  ROOT %s = s64[3,{length}]{{1,0}} sort(%p), dimensions={{1}}, to_apply=%less"
    assert count(f"ENTRY %main (p: s64[]) -> s64[] {{\n{line}\n}}") == Counts(launches)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({}, ""),
        ({"memory_limit": 999}, "1,000 bytes"),
        ({"most_launches": 4}, "5 launches"),
        ({"most_waits": 0}, "1 waits"),
        ({"check": lambda text: f"holds {text}"}, "holds f64"),
    ],
)
def test_the_command_fails_if_a_kernel_is_over_a_limit(monkeypatch, capsys, limits, message):
    monkeypatch.setattr(command, "all_kernels", lambda: [Kernel("a", "a step", tuple, **limits)])
    monkeypatch.setattr(command, "compile_for_a100", lambda loop: Compiled(1000, Counts(5, 1), "f64"))
    assert command.main([]) == bool(message)
    printed = capsys.readouterr()
    assert "| a | a step |" in printed.out and message in printed.err


def test_every_estimator_has_a_row():
    assert set(ESTIMATORS) <= {kernel.name for kernel in command.all_kernels()}
