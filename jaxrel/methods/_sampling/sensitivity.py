"""Derivatives of pf in the distribution parameters, from a sampler's own samples.

The derivative is the mean of the score, d log f / d theta, over the failure domain (Tee, Khan and Li 2014,
equations 15 to 17). Autodiff gives it in normal space: a parameter moves the normal z of a fixed x at
the speed v = -(dx/dtheta) / (dx/dz), and the score is v' - z v.

A parameter that moves a bound where the density is not zero, as both of a uniform's do, also carries
probability across that bound. The score misses this; it is added from one more call of g a sample,
with that input at its bound.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxrel.model.distributions import Distribution
from jaxrel.model.distributions.family import Family
from jaxrel.model.problem import Problem
from jaxrel.model.result import ByName, show
from jaxrel.model.space import Space
from jaxrel.numerics import special
from jaxrel.numerics.host import (
    arrays,
    control,
    interpreted,
    per_sample,
    xp,
)

_EDGE = 7.0  # the u that stands for a bound
_GROUP = 64  # failed samples scored at once


class Sensitivity(eqx.Module):
    """d pf / d parameter, with the other given parameters held. NaN where no estimate is sound."""

    value: Array
    error: Array
    """The standard error of `value`."""
    elasticity: Array
    """The relative change of pf for a relative change of the parameter."""

    def __repr__(self) -> str:
        return f"{show(self.value)} ± {show(self.error, '.2g')}"


class _Parameter(eqx.Module):
    value: Array
    direction: Distribution
    """How the resolved marginal changes when every element of this parameter rises by one."""
    cholesky: Array | None
    """The derivative of the Cholesky factor, (m, m, elements), if Pearson correlations make it move."""
    input: str = eqx.field(static=True)
    name: str = eqx.field(static=True)


def _parameters(problem: Problem, space: Space) -> Iterator[_Parameter]:
    for name, shape in zip(space.marginals, space.shapes, strict=True):
        paths, structure = jax.tree.flatten_with_path(problem.inputs[name])
        leaves = [special.as_float(leaf) for _, leaf in paths]
        for i, (path, _) in enumerate(paths):
            value = leaves[i]
            if not _broadcasts(value.shape, shape):  # a table of a user's distribution
                continue

            def changed(
                value: Array, i: int = i, leaves: Any = leaves, structure: Any = structure
            ) -> Distribution:
                return jax.tree.unflatten(structure, [*leaves[:i], value, *leaves[i + 1 :]])

            def factor(value: Array, name: str = name, changed: Any = changed) -> Any:
                return Space.of(eqx.tree_at(lambda p: p.inputs[name], problem, changed(value))).cholesky

            direction = jax.jvp(lambda value: changed(value)._resolved(), (value,), (jnp.ones_like(value),))[
                1
            ]
            slope = None
            if name in space.correlated and problem._correlation and not problem._correlation.in_normal_space:
                slope = jax.jacfwd(factor)(value)
                slope = slope.reshape(*slope.shape[:2], -1)
            yield _Parameter(
                value, direction, slope, name, str(getattr(path[-1], "key", path[-1])).lstrip(".")
            )


def _broadcasts(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))


def _sum_to(x: Array, shape: tuple[int, ...]) -> Array:
    """Add up the elements that share one value of a broadcast parameter, and flatten."""
    x = x.sum(tuple(range(x.ndim - len(shape))))
    return x.sum(tuple(axis for axis, size in enumerate(shape) if size == 1)).ravel()


class Scores(eqx.Module):
    """The terms whose mean under the inputs' own distribution is the gradient of pf."""

    space: Space
    parameters: tuple[_Parameter, ...]
    flows: tuple[Array, ...]
    """For each parameter, the probability it carries in at the lower and upper bound of each element."""
    edges: Array
    """Which bounds of which elements have any flow, shape (2, size)."""

    COMPILE_SECONDS: ClassVar[float] = 4.0
    """About what scores add to a sampler's compilation."""

    @staticmethod
    @interpreted
    def of(problem: Problem, space: Space) -> "Scores":
        parameters, flows = tuple(_parameters(problem, space)), []
        edges = ByName(
            {n: jnp.zeros((2, *shape), bool) for n, shape in zip(space.marginals, space.shapes, strict=True)}
        )
        z = np.array([-_EDGE, _EDGE, -5.0, 5.0, -1.0, 0.0, 1.0])
        for parameter in parameters:
            shape = edges[parameter.input].shape[1:]
            flow = jax.vmap(
                lambda z, p=parameter, shape=shape: (
                    special.normal_pdf(z) * _speed(space, p, jnp.full(shape, z))
                )
            )(z)
            matters = jnp.abs(flow[:2]) > 1e-4 * jnp.abs(flow[4:]).max(axis=0)
            # A flow that does not settle belongs to an infinite density, or to a score of infinite variance.
            sound = (jnp.abs(flow[2:4] - flow[:2]) < 1e-3 * jnp.abs(flow[:2])) & (
                parameter.input not in space.correlated
            )
            inward = jnp.stack([flow[0], -flow[1]])
            inward = jnp.where(matters, jnp.where(sound, inward, jnp.nan), 0.0)
            if not isinstance(problem.inputs[parameter.input], Family):
                inward = jnp.where(_moves_a_jump(space, parameter, shape), jnp.nan, inward)
            flows.append(inward)
            edges[parameter.input] |= matters & sound
        return Scores(space, parameters, tuple(flows), jax.vmap(space.join)(edges))

    @property
    def size(self) -> int:
        return sum(p.value.size for p in self.parameters)

    @property
    def extra_calls(self) -> Array:
        """Further calls of g for each sample."""
        return self.edges.sum()

    def scores(self, u: Array) -> Array:
        """d log f / d theta, with a row for each element of each parameter, at the columns of u."""
        return per_sample(Scores._score, self, u)

    def _score(self, u: Array) -> Array:
        space, parts = self.space, self.space.split(u)
        z, pull = space.correlate(parts), space.to_correlated_gradient(u)
        if space.cholesky is not None:
            own = jnp.concatenate([parts[name].ravel() for name in space.correlated])
            back = solve_triangular(space.cholesky, own, lower=True, trans=1)
            by_cholesky = jnp.outer(back, own) - jnp.diag(1 / jnp.diag(space.cholesky))
        terms = []
        for p in self.parameters:
            speed, slope = jax.jvp(
                lambda z, p=p: _speed(space, p, z), (z[p.input],), (jnp.ones_like(z[p.input]),)
            )
            term = _sum_to(slope - pull[p.input] * speed, p.value.shape)
            terms.append(term if p.cholesky is None else term + jnp.tensordot(by_cholesky, p.cholesky))
        return jnp.concatenate(terms)

    def crossings(self, u: Array, weight: Callable[[Array], Array]) -> Array:
        """`weight(element)` where a sample fails with that element at a bound, shape (2, size, samples)."""
        size = self.space.size
        active = arrays.true_indices(self.edges.ravel(), 2 * size, fill=0)

        def add(k: Array, table: Array) -> Array:
            side, element = xp.divmod(active[k], size)
            failed = self.space.margins(arrays.put(u, element, _EDGE * (2 * side - 1))) <= 0
            return arrays.put(table, (side, element), xp.where(failed, weight(element), 0.0))

        return control.fori_loop(0, self.extra_calls, add, xp.zeros((2, *u.shape)))

    def inflows(self, crossings: Array) -> Array:
        """The bounds' term for each sample's `crossings`, laid out like the `scores`."""
        return per_sample(Scores._inflow, self, crossings)

    def _inflow(self, crossings: Array) -> Array:
        parts = jax.vmap(self.space.split)(crossings)
        pairs = zip(self.parameters, self.flows, strict=True)
        return jnp.concatenate(
            [_sum_to(jnp.where(flow == 0, 0.0, flow * parts[p.input]), p.value.shape) for p, flow in pairs]
        )

    def moments(self, u: Array, weight: Array, crossings: Array) -> Array:
        """The sum and the sum of squares of the terms; `weight` is 0 for a safe sample.

        Few samples fail, so they are gathered and scored in small groups.
        """
        counts = (weight > 0) | (crossings != 0).any(axis=(0, 1))
        groups = -(-counts.size // _GROUP)
        order = arrays.true_indices(counts, groups * _GROUP, fill=-1).reshape(groups, _GROUP)

        def add(k: Array, total: Array) -> Array:
            i = order[k]
            scores = xp.where(weight[i] > 0, weight[i] * self.scores(u[:, i]), 0.0)
            terms = xp.where(i >= 0, scores + self.inflows(crossings[:, :, i]), 0.0)
            return total + xp.stack([terms.sum(axis=1), (terms**2).sum(axis=1)])

        return control.fori_loop(0, -(-counts.sum() // _GROUP), add, xp.zeros((2, self.size)))

    def from_moments(self, moments: Array, n: Array, pf: Array, unit: Array | float = 1.0) -> ByName:
        """The result for independent samples."""
        mean = moments[0] / n
        return self.table(
            unit * mean, unit * xp.sqrt(xp.maximum(moments[1] / n - mean**2, 0.0) / (n - 1)), pf
        )

    def table(self, value: Array, error: Array, pf: Array) -> ByName:
        """{input: {parameter: Sensitivity}}."""
        value, error = (xp.where(pf > 0, x, jnp.nan) for x in (value, error))
        out, start = ByName({name: ByName() for name in self.space.marginals}), 0
        for p in self.parameters:
            mean, deviation = (
                x[start : start + math.prod(p.value.shape)].reshape(p.value.shape) for x in (value, error)
            )
            out[p.input][p.name] = Sensitivity(mean, deviation, mean * p.value / pf)
            start += p.value.size
        return out


def _speed(space: Space, parameter: _Parameter, z: Array) -> Array:
    marginal = jax.tree.map(special.as_float, space.marginals[parameter.input])
    by_parameter = jax.jvp(lambda marginal: marginal.from_normal(z), (marginal,), (parameter.direction,))[1]
    return -by_parameter / jax.jvp(marginal.from_normal, (z,), (jnp.ones_like(z),))[1]


def _moves_a_jump(space: Space, parameter: _Parameter, shape: tuple[int, ...]) -> Array:
    """Whether probability crosses a jump of the density, as between the bars of a histogram.

    The score misses that, and then does not add up to the flow across the bounds.
    """

    def flow(z: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda z: special.normal_pdf(z) * _speed(space, parameter, jnp.full(shape, z)), (z,), (1.0,)
        )

    z = np.linspace(-5.0, 5.0, 4000)
    flows, slopes = jax.vmap(flow)(jnp.asarray(z))
    gaps = jnp.diff(flows, axis=0) - 0.5 * (slopes[1:] + slopes[:-1]) * (z[1] - z[0])
    return jnp.abs(gaps).max(axis=0) > 0.02 * jnp.abs(flows).max(axis=0)
