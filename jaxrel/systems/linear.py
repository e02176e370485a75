"""A system of any structure whose components are planes: its probability, equivalent normal and likeliest point."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.methods.subset import subset_simulation
from jaxrel.model.distributions import Normal
from jaxrel.model.problem import Problem
from jaxrel.numerics import special
from jaxrel.numerics.host import lazy_jit
from jaxrel.numerics.planes import nearest_on_planes
from jaxrel.numerics.tracing import tuned_jit
from jaxrel.systems.multinormal import orthant
from jaxrel.systems.multinormal.bivariate import FAR, bounded
from jaxrel.systems.multinormal.equivalent import RULES, reduce_series
from jaxrel.systems.probability import (
    Settings,
    SystemProbability,
    for_sampling,
    from_integral,
    integrate,
    report,
)
from jaxrel.systems.structure_function import MOST_CUT_SETS, Cuts, StructureFunction, padded


class LinearSystem(eqx.Module):
    beta: Array
    alpha: Array
    correlation: Array
    structure: StructureFunction
    """Without its functions."""
    counts: tuple[int, ...] = eqx.field(static=True)
    cuts: Cuts | None = eqx.field(static=True)

    @classmethod
    def of(
        cls, system: StructureFunction, counts: tuple[int, ...], beta: Array, alpha: Array
    ) -> "LinearSystem":
        correlation = jnp.where(np.eye(beta.size, dtype=bool), 1.0, bounded(alpha @ alpha.T, 1.0))
        bare = eqx.tree_at(lambda s: [leaf.g for leaf in s.leaves()], system, replace_fn=lambda _: None)
        return cls(beta, alpha, correlation, bare, counts, system.cuts(counts))

    def used(self) -> np.ndarray:
        """The components that can matter."""
        return np.arange(self.beta.size) if self.cuts is None else np.unique(np.concatenate(self.cuts))


class Solution(NamedTuple):
    probability: SystemProbability
    alpha: Array
    point: Array


def solve_linear(linear: LinearSystem, settings: Settings) -> Solution:
    cuts, method = linear.cuts, settings.method
    if cuts is None:
        if method != "auto":
            raise ValueError(
                f'This system has more than {MOST_CUT_SETS} cut sets, so it needs method="auto".'
            )
        return _by_subsets(linear, settings.key)
    beta, correlation = _used_part(linear)
    index, alpha, point = _equivalent(
        linear, rule=method if method in RULES else "ieca", order=settings.order
    )
    if len(cuts) == 1 or len(cuts) == beta.size == sum(map(len, cuts)):
        found = integrate(beta, correlation, True, len(cuts) < beta.size, settings)
    elif method in RULES:
        found = _approximate(index)
    elif method in ("auto", "genz"):
        members = np.array([np.isin(linear.used(), own) for own in cuts])
        beta, correlation, valid = for_sampling(beta, correlation, True)
        goal = settings.goal(beta.size)
        total = orthant.any_cut_fails(beta, correlation, members, settings.key, goal)
        found = from_integral(total, False, goal.target_cov, valid)
    else:
        raise ValueError(
            f'method={method!r} is for series and parallel systems. Use "auto" or "ieca" for this one.'
        )
    return Solution(found, alpha, point)


@lazy_jit
def _used_part(linear: LinearSystem) -> tuple[Array, Array]:
    used = linear.used()
    return linear.beta[used], linear.correlation[used][:, used]


@lazy_jit
def _approximate(index: Array) -> SystemProbability:
    return report(special.ndtr(-index), index, jnp.nan, (jnp.zeros(()), jnp.ones(())), jnp.array(True))


def _nearest(beta: Array, alpha: Array) -> Array:
    """The likeliest point at which all these planes fail, or NaN if there is none."""
    beta, alpha = lax.stop_gradient((beta, alpha))
    point = nearest_on_planes(beta, alpha)[0]
    return jnp.where(jnp.all(alpha @ point >= beta - 1e-3), point, jnp.nan)


@lazy_jit
def _equivalent(linear: LinearSystem, *, rule: str, order: str) -> tuple[Array, Array, Array]:
    """Each cut set as one plane, then those as one: its index and normal. And the system's likeliest point."""
    assert linear.cuts is not None
    sets = padded(linear.cuts)
    beta, alpha = linear.beta[sets], linear.alpha[sets]
    if sets.shape[1] == 1:
        beta, alpha = beta[:, 0], alpha[:, 0]
        weakest = jnp.argmin(beta)
        point = bounded(beta[weakest], 1e6) * alpha[weakest]
    else:
        spare = np.arange(sets.shape[1]) >= np.array([len(own) for own in linear.cuts])[:, None]
        beta = jnp.where(spare, -jnp.inf, beta)
        points = jax.vmap(_nearest)(beta, alpha)
        point = points[jnp.argmin(jnp.nan_to_num(jnp.sum(points**2, axis=1), nan=jnp.inf))]
        opposite, shares = jax.vmap(lambda b, a: reduce_series(-b, a @ a.T, rule=rule, order=order))(
            beta, alpha
        )
        beta, alpha = -opposite, jnp.einsum("sk,skn->sn", shares, alpha)
    if len(sets) == 1:
        return beta[0], alpha[0], point
    index, shares = reduce_series(beta, alpha @ alpha.T, rule=rule, order=order)
    return index, shares @ alpha, point


class _Margin(eqx.Module):
    linear: LinearSystem
    factor: Array

    def __call__(self, x: dict[str, Any]) -> Array:
        margins = bounded(self.linear.beta, FAR) - self.factor @ x["v"]
        return self.linear.structure.decide(iter(jnp.split(margins, np.cumsum(self.linear.counts)[:-1])))


@tuned_jit
def _by_subsets(linear: LinearSystem, key: Array) -> Solution:
    """Subset simulation of the planes, which costs no call of g, for a structure with too many cut sets to list."""
    beta = for_sampling(linear.beta, linear.correlation, True)[0]
    linear = eqx.tree_at(lambda s: s.beta, lax.stop_gradient(linear), beta)
    left, values, right = jnp.linalg.svd(linear.alpha, full_matrices=False)
    standard = Normal(mean=np.zeros(values.size), std=1.0)  # type: ignore[call-arg]
    problem = Problem(_Margin(linear, left * values), {"v": standard})
    run = subset_simulation(problem, key=key, n=int(np.clip(2**22 // beta.size, 2**13, 2**17)))
    failures = run.failure_samples["v"]
    direction = jnp.nanmean(failures, axis=0) @ right
    # The components that fail in the likeliest sample are a cut set.
    likeliest = failures[jnp.nanargmin(jnp.sum(failures**2, axis=1))] @ right
    point = _nearest(jnp.where(linear.alpha @ likeliest >= beta, beta, -jnp.inf), linear.alpha)
    found = SystemProbability(run.pf, run.beta, run.n_evals, run.status, run.cov, run.interval)
    return Solution(found, direction / jnp.linalg.norm(direction), point)
