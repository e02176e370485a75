"""Compiler options come and go between versions of XLA, and the loss of one must cost nothing else."""

from pathlib import Path

import jax
import pytest

import jaxrel
from jaxrel.numerics import tracing

KNOWN = {"xla_backend_optimization_level": 0}
UNKNOWN = {"xla_no_such_option": True}


@pytest.mark.parametrize(("options", "kept"), [(UNKNOWN | KNOWN, KNOWN), (KNOWN, KNOWN), (UNKNOWN, None)])
def test_each_known_option_is_kept(options, kept, monkeypatch):
    def double(x):
        return 2 * x

    given, jit = [], jax.jit

    def watched(function, **settings):
        if function is double:
            given.append(settings.get("compiler_options"))
        return jit(function, **settings)

    monkeypatch.setattr(jax, "jit", watched)
    compiled = tracing._jit_with(options, double)
    assert compiled(3.0) == 6
    assert given[-1] == kept
    assert jit(compiled)(4.0) == 8


def test_no_module_passes_options_unguarded():
    sources = Path(jaxrel.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "compiler_options" in path.read_text("utf-8")] == ["tracing.py"]
