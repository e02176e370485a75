"""Running the estimators in NumPy, so that a first call does not wait for XLA.

A method is written once, with `xp` for its arrays and the loops of `control`. Under `jit` those are JAX's. In a
plain call they are NumPy's and Python's, and `interpret` evaluates the user's JAX code without compiling it.
"""

from jaxrel.numerics.host import arrays, control
from jaxrel.numerics.host.arrays import xp
from jaxrel.numerics.host.context import on_host, stage
from jaxrel.numerics.host.interpret import at_one_sample, jaxpr_of, per_sample
from jaxrel.numerics.host.lazy import interpreted, lazy_jit

__all__ = [
    "arrays",
    "at_one_sample",
    "control",
    "interpreted",
    "jaxpr_of",
    "lazy_jit",
    "on_host",
    "per_sample",
    "stage",
    "xp",
]
