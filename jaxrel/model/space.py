"""A problem prepared for estimators: g as a function of independent standard normals, or of a stream.

Batches keep the sample axis last, one row for each element, because that is the axis that XLA vectorises.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxrel.model import nataf
from jaxrel.model.balance import Rescaled, rescaled
from jaxrel.model.distributions import Distribution
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem, check_crisp
from jaxrel.model.result import ByName
from jaxrel.numerics import special
from jaxrel.numerics.random import Stream

_BALANCING = 64  # samples that tell the units of margins
_UNROLLED = 12  # up to this size, correlating by sums fuses into the kernel and beats a matrix product


@jax.custom_jvp
def sampled(values: Array) -> Array:
    """Marks values of g that are only compared with 0, where autodiff would quietly return a zero gradient."""
    return values


@sampled.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "A sampled pf is a count, and has no gradient. Differentiate form or sorm, or pass sensitivities=True "
        "to the sampler. To hold it constant, apply jax.lax.stop_gradient to the problem."
    )


class Space(eqx.Module):
    """Build one with `Space.of(problem)`, inside jit. A point u is flat, in the order of the random inputs."""

    g: LimitState
    marginals: ByName
    fixed: ByName
    cholesky: Array | None
    _jittered: Array | None
    valid: Array
    """False if a traced parameter or correlation is impossible."""
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    correlated: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "Space":
        check_crisp(problem)
        random = {name: value for name, value in problem.inputs.items() if isinstance(value, Distribution)}
        fixed = ByName({name: jnp.asarray(x) for name, x in problem.inputs.items() if name not in random})
        shapes = tuple(marginal.batch_shape for marginal in random.values())
        if not sum(map(math.prod, shapes)):
            raise ValueError(f"The random inputs {', '.join(random)} are empty arrays.")
        marginals = ByName({name: marginal._resolved() for name, marginal in random.items()})
        checks = [marginal._valid() for marginal in random.values()]
        cholesky = jittered = None
        correlated: tuple[str, ...] = ()
        if problem._correlation is not None:
            correlated = problem._correlation.names
            dependent = [marginals[name] for name in correlated]
            cholesky, jittered, possible = nataf.factor(dependent, problem._correlation)
            checks.append(possible)
        valid = jnp.all(jnp.array(checks))
        names = tuple(problem.inputs)
        return cls(
            problem._limit_state, marginals, fixed, cholesky, jittered, valid, names, shapes, correlated
        )

    def jittered(self) -> "Space":
        """The same space with the usual jitter in its Cholesky factor, by which checkpoints know a problem."""
        return dataclasses.replace(self, cholesky=self._jittered)

    def for_sampling(self) -> "Space":
        """The same space with costly marginals tabled. Good for values, not for second derivatives."""
        marginals = ByName({name: marginal._for_sampling() for name, marginal in self.marginals.items()})
        return eqx.tree_at(lambda space: space.marginals, self, marginals)

    @property
    def balancing_calls(self) -> int:
        return (
            _BALANCING
            if hasattr(self.g.function, "_balanced") or isinstance(self.g.function, Rescaled)
            else 0
        )

    def balanced(self, *, any_minimum: bool = False) -> "Space":
        """The same failure domain, with the components of a system in like units, for methods that follow g.

        With `any_minimum`, the same for the margins of a plain g that ends in minima and maxima.
        """
        if not (self.balancing_calls or any_minimum):
            return self
        u = np.random.default_rng(0).standard_normal((_BALANCING, self.size))
        samples, function = jax.vmap(self.from_normal)(jnp.asarray(u)), self.g.function
        g = function._balanced(samples) if self.balancing_calls else rescaled(self.g, samples)  # type: ignore[attr-defined]
        return self if g is None else dataclasses.replace(self, g=LimitState(g))

    @property
    def size(self) -> int:
        """The number of random elements."""
        return sum(map(math.prod, self.shapes))

    @property
    def output_shape(self) -> tuple[int, ...]:
        x = {name: jax.ShapeDtypeStruct(shape, jnp.float64) for name, shape in self._shape_of.items()}
        return jax.eval_shape(self.evaluate, x).shape

    def require_scalar(self, method: str) -> None:
        if math.prod(shape := self.output_shape) != 1:
            raise ValueError(
                f"{method} needs a limit state that returns one number, not an array of shape {shape}. Reduce it "
                "(jnp.min for a series system), vmap over its modes, or use monte_carlo."
            )

    @property
    def _shape_of(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.marginals, self.shapes, strict=True))

    @property
    def correlated_places(self) -> np.ndarray:
        """Where the rows of the Cholesky factor lie among the random elements."""
        sizes = [math.prod(shape) for shape in self.shapes]
        return np.flatnonzero(np.repeat([name in self.correlated for name in self.marginals], sizes))

    @property
    def whole_cholesky(self) -> Array | None:
        """The Cholesky factor over all the random elements, if any are correlated."""
        if self.cholesky is None or len(self.cholesky) == self.size:
            return self.cholesky
        return jnp.eye(self.size).at[np.ix_(*[self.correlated_places] * 2)].set(self.cholesky)

    def split(self, u: Array) -> ByName:
        """A flat point, or a batch with the sample axis last, by input name."""
        parts = jax.lax.split(u, [math.prod(shape) for shape in self.shapes])
        return ByName(
            {
                n: p.reshape(shape + u.shape[1:])
                for n, p, shape in zip(self.marginals, parts, self.shapes, strict=True)
            }
        )

    def join(self, parts: Mapping[str, Any]) -> Array:
        """The inverse of `split`, for one point."""
        return jnp.concatenate(
            [jnp.ravel(jnp.broadcast_to(parts[n], shape)) for n, shape in self._shape_of.items()]
        )

    def mixed(self, parts: Mapping[str, Array], mix: Any) -> ByName:
        """`parts`, with `mix` applied to the vector of the correlated elements of one point."""
        out = ByName(parts)
        if self.cholesky is not None:
            mixed = mix(jnp.concatenate([parts[name].ravel() for name in self.correlated]))
            for name in self.correlated:
                out[name], mixed = (
                    mixed[: parts[name].size].reshape(parts[name].shape),
                    mixed[parts[name].size :],
                )
        return out

    def correlate(self, u: Mapping[str, Array]) -> ByName:
        """The correlated normals z of one point."""
        lower = self.cholesky
        if lower is None or lower.shape[0] > _UNROLLED:
            return self.mixed(u, lambda vector: lower @ vector)
        rows = [row for name in self.correlated for row in (u[name].ravel() if u[name].ndim else [u[name]])]
        sums = iter(sum(lower[i, j] * rows[j] for j in range(i + 1)) for i in range(len(rows)))
        z = ByName(u)
        for name in self.correlated:
            z[name] = jnp.array([next(sums) for _ in range(u[name].size)]).reshape(u[name].shape)
        return z

    def to_correlated_gradient(self, gradient: Array) -> ByName:
        """A gradient in u as one in z, which does not depend on the order of the inputs."""
        return self.mixed(self.split(gradient), lambda vector: self._unmix(vector, transposed=True))

    def _unmix(self, vector: Array, transposed: bool = False) -> Array:
        assert self.cholesky is not None
        return solve_triangular(self.cholesky, vector, lower=True, trans=int(transposed))

    def physical(self, u: Mapping[str, Array]) -> ByName:
        """The random inputs at one point u, given by name."""
        return ByName({name: self.marginals[name]._value_at(z) for name, z in self.correlate(u).items()})

    def complete(self, x: Mapping[str, Array]) -> ByName:
        """The random inputs with the fixed ones, in the problem's order."""
        return ByName({name: self.fixed[name] if name in self.fixed else x[name] for name in self.names})

    def evaluate(self, x: Mapping[str, Array]) -> Array:
        return self.g(self.complete(x), lambda: self._spreads(x))

    def _spreads(self, x: Mapping[str, Array]) -> dict[str, Array]:
        """About a standard deviation of each input, or less where x is nearer than that to a bound."""
        spreads = {}
        for name, marginal in self.marginals.items():
            lowest, low, high, highest = jax.vmap(marginal.from_normal)(jnp.array([-20.0, -1.0, 1.0, 20.0]))
            spread, room = 0.5 * (high - low), jnp.minimum(x[name] - lowest, highest - x[name])
            spreads[name] = jnp.fmin(spread, jnp.maximum(room, 1e-3 * jnp.minimum(spread, jnp.abs(x[name]))))
        return spreads

    def from_normal(self, u: Array) -> ByName:
        """All inputs at one point."""
        return self.complete(self.physical(self.split(u)))

    def to_normal(self, x: Mapping[str, Any]) -> Array:
        """The point u of these inputs. A constant, which has no probability to match, gets 0."""
        z = {}
        for name, marginal in self.marginals.items():
            constant = marginal.from_normal(-1.0) == marginal.from_normal(1.0)
            z[name] = jnp.where(constant, 0.0, marginal.to_normal(x[name]))
        return self.join(self.mixed(z, self._unmix))

    def margin(self, u: Array) -> Array:
        """g at one point."""
        return self.evaluate(self.physical(self.split(u)))

    def scalar_margin(self, u: Array) -> Array:
        return self.margin(u).reshape(())

    def margins(self, u: Array) -> Array:
        """g of a scalar limit state at the columns of u."""
        return sampled(jax.vmap(self.margin, in_axes=1)(u).reshape(u.shape[1]))

    def signature(self, stream: Stream) -> Array:
        """Every parameter, and g at a few points out to the far tails, to tell one problem from another."""
        u = self.normals(stream, jnp.arange(16)) * np.linspace(0.5, 4.0, 16)
        leaves = [
            *jax.tree.leaves((self.marginals, self.fixed, self._jittered)),
            jax.vmap(self.jittered().margin, 1)(u),
            u[0],
        ]
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

    def normals(self, stream: Stream, index: Array) -> Array:
        """The standard normal points of the samples `index`, as columns."""
        pairs = (self.size + 1) // 2
        counter = (
            index.astype(jnp.uint64) * np.uint64(2 * pairs) + 2 * np.arange(pairs, dtype=np.uint64)[:, None]
        )
        return stream.normal_rows(counter)[: self.size]

    def _sources(self, stream: Stream, index: Array) -> tuple[ByName, dict[str, Array]]:
        """The normals and the uniforms that `draw` starts from."""
        first = index.astype(jnp.uint64) * np.uint64(2 * self.size)  # each element owns two counters
        normal, uniform, spare, slot = ByName(), {}, None, 0
        for name, shape in self._shape_of.items():
            size = math.prod(shape)
            counter = first + (slot + 2 * np.arange(size, dtype=np.uint64)).reshape(*shape, 1)
            slot += 2 * size
            if not (name in self.correlated or self.marginals[name]._prefers_normal):
                uniform[name] = stream.uniform(counter)
            elif shape:
                pairs = stream.normal_rows(counter.reshape(size, index.size)[::2])
                normal[name] = pairs[:size].reshape(counter.shape)
            elif spare is None:
                normal[name], spare = stream.normal_pair(counter)
            else:
                normal[name], spare = spare, None
        return normal, uniform

    def draw(self, stream: Stream, index: Array) -> ByName:
        """The random inputs of the samples `index`, sample axis last.

        An independent input comes straight from its quantile function, unless it is made from a normal.
        """

        def transform(normal: ByName, uniform: dict[str, Array]) -> ByName:
            # Dividing by 1 makes XLA store a normal. It would draw it again in every sum that mixes it in.
            normal = ByName({n: z / (1 + 0 * z) if n in self.correlated else z for n, z in normal.items()})
            return ByName(
                self.physical(normal) | {n: self.marginals[n]._from_uniform(p) for n, p in uniform.items()}
            )

        return jax.vmap(transform, in_axes=-1, out_axes=-1)(*self._sources(stream, index))

    def drawn_normals(self, stream: Stream, index: Array) -> Array:
        """The points u of the samples that `draw` gives, as columns."""
        normal, uniform = self._sources(stream, index)
        return jax.vmap(self.join, in_axes=-1, out_axes=-1)(normal | jax.tree.map(special.ndtri, uniform))

    def from_uniform(self, p: Array) -> ByName:
        """The random inputs at one point of the open unit cube."""
        parts = self.split(p)
        dependent = self.physical({name: special.ndtri(parts[name]) for name in self.correlated})
        return ByName(
            {n: dependent[n] if n in dependent else self.marginals[n]._from_uniform(parts[n]) for n in parts}
        )
