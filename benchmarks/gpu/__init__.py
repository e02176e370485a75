"""Compiling for an A100 without one: the memory, kernel launches and waits for the host of each unit of work.

Run it with `make gpu-check`. Nothing here runs on a GPU, so nothing here is a time.

To add rows, put a module in this package with a function `kernels()` that yields `Kernel`s. It is found by itself.
"""

from benchmarks.gpu.a100 import A100, Compiled, compile_for_a100
from benchmarks.gpu.kernel import Kernel

__all__ = ["A100", "Compiled", "Kernel", "compile_for_a100"]
