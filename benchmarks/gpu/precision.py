"""The samplers in single precision, which must do no float64 arithmetic for each sample."""

import functools
import math
import re
from collections.abc import Iterator

import jaxrel as rel
from benchmarks.gpu.estimators import CHUNK_MEMORY, chunk_loop
from benchmarks.gpu.kernel import Kernel

_MANY = 2**16  # elements: more than the samples that are checked in float64, and fewer than those of a chunk


def float64_for_each_sample(program: str) -> str | None:
    """Names a part of a compiled program that works on a chunk of samples and has any float64 in it.

    A single float64 counts too if it is inside a fused kernel, where every thread would compute it.
    """
    for part in program.split("\n\n"):
        arrays = re.findall(r"\b(\w+)\[([\d,]*)\]", part)
        large = {kind for kind, shape in arrays if shape and math.prod(map(int, shape.split(","))) > _MANY}
        name = part.strip().partition(" ")[0]
        if "f64" in large or (large and "fused" in name and "f64[" in part):
            return f"float64 for each sample, in {name}"
    return None


def kernels() -> Iterator[Kernel]:
    for name, estimator in [
        ("monte-carlo", rel.monte_carlo),
        ("importance-sampling", rel.importance_sampling),
    ]:
        yield Kernel(
            name,
            "a chunk of samples in single precision",
            functools.partial(chunk_loop, estimator, n=50_000, precision="single"),
            loop="_range_sums",
            memory_limit=CHUNK_MEMORY,
            check=float64_for_each_sample,
        )
