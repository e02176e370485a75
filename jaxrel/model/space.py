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
from jax.extend.core import ClosedJaxpr
from jax.scipy.linalg import solve_triangular

from jaxrel.model import margins, nataf
from jaxrel.model.balance import Rescaled, has_a_choice, rescaled
from jaxrel.model.conditions import has_conditions
from jaxrel.model.correlation import Correlation
from jaxrel.model.distributions import Distribution
from jaxrel.model.interfaces import Composite
from jaxrel.model.limit_state import LimitState
from jaxrel.model.problem import Problem, check_crisp
from jaxrel.model.result import ByName
from jaxrel.numerics import special
from jaxrel.numerics.chunks import sample_footprint
from jaxrel.numerics.host import (
    arrays,
    interpreted,
    jaxpr_of,
    on_host,
    per_sample,
    xp,
)
from jaxrel.numerics.host.interpret import SECONDS_PER_INPUT
from jaxrel.numerics.host.program import SECONDS_PER_ELEMENT
from jaxrel.numerics.programs import calls_black_box, count_operations
from jaxrel.numerics.random import Stream

_BALANCING = 64  # samples that tell the units of margins
_UNROLLED = 12  # up to this size, correlating by sums fuses into the kernel and beats a matrix product


def sampled(values: Array) -> Array:
    """Marks values of g that are only compared with 0, where autodiff would quietly return a zero gradient."""
    return values if on_host() else _without_gradient(values)


@jax.custom_jvp
def _without_gradient(values: Array) -> Array:
    return values


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "A sampled pf is a count, and has no gradient. Differentiate form or sorm, or pass sensitivities=True "
        "to the sampler. To hold it constant, apply jax.lax.stop_gradient to the problem."
    )


@interpreted
def _resolve(inputs: ByName, correlation: Correlation | None) -> tuple[Any, ...]:
    """The marginals in their native parameters, the fixed inputs, the two Cholesky factors, and their validity."""
    random = {name: value for name, value in inputs.items() if isinstance(value, Distribution)}
    fixed = ByName({name: jnp.asarray(x) for name, x in inputs.items() if name not in random})
    marginals = ByName({name: marginal._resolved() for name, marginal in random.items()})
    checks = [marginal._valid() for marginal in random.values()]
    cholesky = jittered = None
    if correlation is not None:
        dependent = [marginals[name] for name in correlation.names]
        cholesky, jittered, possible = nataf.factor(dependent, correlation)
        checks.append(possible)
    return marginals, fixed, cholesky, jittered, jnp.all(jnp.array(checks))


@interpreted
def _tabled(marginals: ByName) -> ByName:
    return ByName({name: marginal._for_sampling() for name, marginal in marginals.items()})


@interpreted
def _tabled_for_single(marginals: ByName) -> ByName:
    return ByName({name: marginal._for_single() for name, marginal in marginals.items()})


@interpreted
def _in_like_units(space: "Space") -> LimitState | None:
    u = np.random.default_rng(0).standard_normal((_BALANCING, space.size))
    samples, function = jax.vmap(space.from_normal)(jnp.asarray(u)), space.g.function
    g = function._balanced(samples) if isinstance(function, Composite) else rescaled(space.g, samples)
    return None if g is None else LimitState(g)


class Space(eqx.Module):
    """Build one with `Space.of(problem)`, inside a stage. A point u is flat, in the order of the random inputs.

    If g is scalar, the space itself is the margin that `margins` takes. Methods for one point are JAX code;
    those for a batch also run on the host.
    """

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
        shapes = tuple(marginal.batch_shape for marginal in random.values())
        if not sum(map(math.prod, shapes)):
            raise ValueError(f"The random inputs {', '.join(random)} are empty arrays.")
        correlated = () if problem._correlation is None else problem._correlation.names
        resolved = _resolve(problem.inputs, problem._correlation)
        return cls(problem._limit_state, *resolved, tuple(problem.inputs), shapes, correlated)  # type: ignore[call-arg]

    def jittered(self) -> "Space":
        """The same space with the usual jitter in its Cholesky factor, by which checkpoints know a problem."""
        return self if self.cholesky is None else dataclasses.replace(self, cholesky=self._jittered)

    def for_sampling(self) -> "Space":
        """The same space with costly marginals tabled. Good for values, not for second derivatives."""
        return dataclasses.replace(self, marginals=_tabled(self.marginals))

    def for_single(self) -> "Space":
        """`for_sampling`, for samples in float32."""
        return dataclasses.replace(self, marginals=_tabled_for_single(self.marginals))

    @property
    def balancing_calls(self) -> int:
        return _BALANCING if isinstance(self.g.function, Composite | Rescaled) else 0

    def balanced(self, *, any_minimum: bool = False) -> "Space":
        """The same failure domain, with the components of a system in like units, for methods that follow g.

        With `any_minimum`, the same for the margins of a plain g that ends in minima and maxima.
        """
        if not (self.balancing_calls or (any_minimum and has_a_choice(self._program_of_g))):
            return self
        g = _in_like_units(self)
        return self if g is None else dataclasses.replace(self, g=g)

    @property
    def size(self) -> int:
        """The number of random elements."""
        return sum(map(math.prod, self.shapes))

    @property
    def _program_of_g(self) -> ClosedJaxpr:
        x = ByName({name: np.zeros(shape) for name, shape in self._shape_of.items()})
        return jaxpr_of(Space.evaluate, self, x)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self._program_of_g.out_avals[0].shape

    @property
    def has_black_box(self) -> bool:
        return calls_black_box(self._program_of_g.jaxpr)

    @property
    def n_operations(self) -> int:
        """In the program of g."""
        return count_operations(self._program_of_g.jaxpr)

    @property
    def has_conditions(self) -> bool:
        """Whether g compares numbers in a way that can be watched without calling a black box again."""
        return has_conditions(self._program_of_g) and not self.has_black_box

    @property
    def host_seconds(self) -> float:
        """About how long the host takes to draw one sample and evaluate g."""
        jaxpr = self._program_of_g.jaxpr
        cost = sample_footprint(jaxpr, jaxpr.invars[-len(self.marginals) :]).cost
        return 2 * self.size * SECONDS_PER_INPUT + cost * SECONDS_PER_ELEMENT  # the marginals double it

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
        return arrays.put(xp.eye(self.size), np.ix_(*[self.correlated_places] * 2), self.cholesky)

    def split(self, u: Array) -> ByName:
        """A flat point, or a batch with the sample axis last, by input name."""
        parts = xp.split(u, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return ByName(
            {
                n: p.reshape(shape + u.shape[1:])
                for n, p, shape in zip(self.marginals, parts, self.shapes, strict=True)
            }
        )

    def join(self, parts: Mapping[str, Any]) -> Array:
        """The inverse of `split`, for one point."""
        return xp.concatenate(
            [xp.ravel(xp.broadcast_to(parts[n], shape)) for n, shape in self._shape_of.items()]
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

    def __call__(self, u: Array) -> Array:
        """A scalar g at one point."""
        return self.margin(u).reshape(())

    def margins(self, u: Array) -> Array:
        """A scalar g at the columns of u, for a sampler."""
        return sampled(margins.values(self, u))

    def _inputs_at(self, u: Array) -> ByName:
        return self.physical(self.split(u))

    def inputs_at(self, u: Array) -> ByName:
        """The random inputs at the columns of u, sample axis last."""
        return per_sample(Space._inputs_at, self, u)

    def signature(self, stream: Stream) -> Array:
        """Every parameter, and g at a few points out to the far tails, to tell one problem from another."""
        u = self.normals(stream, xp.arange(16)) * np.linspace(0.5, 4.0, 16)
        leaves = [
            *jax.tree.leaves((self.marginals, self.fixed, self._jittered)),
            xp.moveaxis(per_sample(Space.margin, self.jittered(), u), -1, 0),
            u[0],
        ]
        return xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in leaves])

    def normals(self, stream: Stream, index: Array) -> Array:
        """The standard normal points of the samples `index`, as columns."""
        pairs = (self.size + 1) // 2
        counter = (
            index.astype(np.uint64) * np.uint64(2 * pairs) + 2 * np.arange(pairs, dtype=np.uint64)[:, None]
        )
        return stream.normal_rows(counter)[: self.size]

    def _sources(self, stream: Stream, index: Array) -> tuple[ByName, dict[str, Array]]:
        """The normals and the uniforms that `draw` starts from."""
        first = index.astype(np.uint64) * np.uint64(2 * self.size)  # each element owns two counters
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
        return per_sample(Space._from_sources, self, self._sources(stream, index))

    def _from_sources(self, sources: tuple[ByName, dict[str, Array]]) -> ByName:
        # Dividing by 1 makes XLA store a normal. It would draw it again in every sum that mixes it in.
        normal = ByName({n: z / (1 + 0 * z) if n in self.correlated else z for n, z in sources[0].items()})
        x = self.physical(normal) | {n: self.marginals[n]._from_uniform(p) for n, p in sources[1].items()}
        return ByName({name: x[name] for name in self.marginals})

    def drawn_normals(self, stream: Stream, index: Array) -> Array:
        """The points u of the samples that `draw` gives, as columns."""
        normal, uniform = self._sources(stream, index)
        u = normal | jax.tree.map(special.ndtri, uniform)
        return xp.concatenate([u[name].reshape(-1, index.size) for name in self.marginals])

    def from_uniform(self, p: Array) -> ByName:
        """The random inputs at one point of the open unit cube."""
        parts = self.split(p)
        dependent = self.physical({name: special.ndtri(parts[name]) for name in self.correlated})
        return ByName(
            {n: dependent[n] if n in dependent else self.marginals[n]._from_uniform(parts[n]) for n in parts}
        )
