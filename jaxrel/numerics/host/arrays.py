"""`xp`, which is NumPy on the host and `jax.numpy` elsewhere, and the operations that the two spell differently.

NumPy's `a += b` changes `a` in place, where JAX's makes a new array. Code that uses `xp` writes `a = a + b`.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg

from jaxrel.numerics.host.context import on_host

if TYPE_CHECKING:
    xp = jnp
else:

    class _Namespace:
        def __getattribute__(self, name: str) -> Any:
            return getattr(np if on_host() else jnp, name)

    xp = _Namespace()


def put(array: Any, index: Any, value: Any) -> Any:
    """A copy of `array` with `value` at `index`."""
    if not on_host():
        return jnp.asarray(array).at[index].set(value)
    changed = np.array(array)
    changed[index] = value
    return changed


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`xp.where` for each array of two like pytrees."""
    where = xp.where
    return jax.tree.map(lambda a, b: where(condition, a, b), if_true, if_false)


def take(tree: Any, index: Any) -> Any:
    """Some rows of each array of a pytree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stop_gradient(x: Any) -> Any:
    return x if on_host() else jax.lax.stop_gradient(x)


def rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x) if on_host() else jax.lax.rsqrt(x)


def softmax(x: Array) -> Array:
    """Over the first axis."""
    terms = xp.exp(x - x.max(axis=0))
    return terms / terms.sum(axis=0)


def segment_sum(values: Any, segments: Any, count: int) -> Any:
    """The sums of the rows of `values` that share a number in `segments`, which run from 0 to count - 1."""
    if not on_host():
        return jax.ops.segment_sum(values, segments, count)
    sums = np.zeros((count, *values.shape[1:]), values.dtype)
    np.add.at(sums, segments, values)
    return sums


def true_indices(flags: Any, size: int, fill: int) -> Any:
    """The places of the true `flags`, followed by `fill` up to the length `size`."""
    if not on_host():
        return jnp.nonzero(flags, size=size, fill_value=fill)[0]
    found = np.flatnonzero(flags)[:size]
    return np.append(found, np.full(size - found.size, fill))


def count_below(edges: Any, values: Any) -> Any:
    """How many of a few rising `edges` lie below each value."""
    if on_host():
        return np.searchsorted(edges, values)
    return jnp.searchsorted(edges, values, method="compare_all")


def eigh(matrix: Any) -> Any:
    """The eigenvalues and eigenvectors of a symmetric matrix. They are NaN if it holds NaN."""
    if not on_host():
        return jnp.linalg.eigh(matrix)
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.full_like(matrix, np.nan)
    return np.linalg.eigh(0.5 * (matrix + matrix.T))


def eigvalsh(matrix: Any) -> Any:
    return eigh(matrix)[0] if on_host() else jnp.linalg.eigvalsh(matrix)


def solve_positive(matrix: Any, vector: Any) -> Any:
    """The solution of a positive definite system, or of each in a stack."""
    if not on_host():
        return linalg.cho_solve((jnp.linalg.cholesky(matrix), True), vector[..., None])[..., 0]
    try:
        return np.linalg.solve(matrix, vector[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.full_like(vector, np.nan)
        return np.stack([solve_positive(*system) for system in zip(matrix, vector, strict=True)])


def invert_lower(lower: Any) -> Any:
    """The inverse of a lower triangular matrix."""
    if not on_host():
        return linalg.solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    usable = np.isfinite(lower).all() and np.diag(lower).all()
    return np.tril(np.linalg.inv(lower)) if usable else np.full_like(lower, np.nan)
