"""Ending a fused loop on a CPU."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.numerics.host import on_host

Arrays = TypeVar("Arrays")


def stored(make: Callable[[], Arrays], index: Array) -> Arrays:
    """`make()`, which a CPU keeps in memory.

    XLA would work the arrays out anew in every loop that reads them, and a reduction that does so is not vectorised.
    It drops an optimisation barrier on a CPU, but does not fuse across a branch. The branch here asks whether the first
    of the samples `index` is negative, which it never is.
    """
    if on_host():
        return make()
    program, like = jax.make_jaxpr(make, return_shape=True)()

    def run() -> list[Array]:
        return jax.core.eval_jaxpr(program.jaxpr, program.consts)

    def zeros() -> list[Array]:
        return [jnp.zeros(x.shape, x.dtype) for x in jax.tree.leaves(like)]

    found = lax.platform_dependent(cpu=lambda: lax.cond(index[0] >= 0, run, zeros), default=run)
    return jax.tree.unflatten(jax.tree.structure(like), found)
