"""Line sampling, plain or with its lines drawn from an importance density."""

import functools
import os
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxrel.methods._mcmc import kernels
from jaxrel.methods._mcmc.levels import Layout, run_levels
from jaxrel.methods._route import method
from jaxrel.methods._sampling import line_integration
from jaxrel.methods._sampling.at_design_points import mixture_at, widened
from jaxrel.methods._sampling.budget import read_budget
from jaxrel.methods._sampling.proposals import Covariances, Mixture
from jaxrel.methods._sampling.sampler import SpaceSampler
from jaxrel.methods._sampling.weights import Moments, WeightedResult, summarise
from jaxrel.methods._search import hlrf, region_check
from jaxrel.methods._search.multistart import multistart
from jaxrel.methods.form import MAX_STEPS, read_point, read_steps
from jaxrel.model import margins
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.result import ByName, warn_unless_ok
from jaxrel.model.space import Space
from jaxrel.model.status import Status, select_status
from jaxrel.model.values import as_count, check_choice
from jaxrel.numerics import driver, special
from jaxrel.numerics.host import (
    arrays,
    control,
    stage,
    xp,
)
from jaxrel.numerics.progress import Progress
from jaxrel.numerics.random import Stream, check_key
from jaxrel.numerics.selection import systematic

_CHAINS, _CHAIN_STEPS = 50, 40  # whose mean direction is that of "chain"
_PILOT = 256  # lines in each of the two rounds that fit the importance density


class LineResult(WeightedResult):
    direction: ByName
    """The lines' unit vector in standard normal space."""

    _title = "Line sampling"


def line_sampling(
    problem: Problem,
    *,
    key: Array,
    n: int | None = None,
    target_cov: float | None = None,
    direction: str | Mapping[str, Any] = "form",
    importance: bool = False,
    scan: int = 10,
    max_steps: int = MAX_STEPS,
    progress: bool | Progress = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> LineResult:
    """Integrate exactly along parallel lines towards failure, and sample across them (Koutsourelakis 2004).

    On a nearly flat surface a hundred lines give a few percent, in any dimension. A line may cross the
    surface several times, or never. It does poorly where the surface turns parallel to the lines.

    Args:
        problem: the limit state and its inputs.
        key: a JAX key, such as `jax.random.key(0)`. The same key gives the same samples.
        n: the number of lines. With `target_cov`, the upper limit (10^6 by default).
        target_cov: stop once the COV of pf is this small.
        direction: "form" for the nearest design point, with lines through any others too; "gradient" for
            the gradient at the origin; "chain" for the centre of mass of Markov chains in the failure
            domain, which needs no gradient; or a vector in standard normal space by name, such as an `alpha`.
        importance: fit a density to the lines that matter, and draw lines from it. This is the combination
            with importance sampling of Ebenuwa (2018), weighted so that it is unbiased.
        scan: calls of g on each line to look for changes of sign, before the roots are refined.
        max_steps: of each search for a design point.
        progress: True prints to standard error. A function is called with (done, total).
        checkpoint: a file that is saved every few seconds, and resumed from if it exists.

    Returns:
        `pf`, its `cov` and 95 % `interval`, `n_evals` and `status`; and the lines' `direction`.

    Example:
        >>> inputs = {"R": rel.Normal(mean=10.0, std=1.2), "S": rel.Normal(mean=4.0, std=1.6)}
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
        >>> result = rel.line_sampling(problem, key=jax.random.key(0), n=100)
        >>> print(f"{result.beta:.3f}", result.ok)
        3.000 True
    """
    check_problem(problem)
    check_key(key)
    budget = read_budget(
        n, target_cov, most=10**6, first=256, least=2, progress=progress, checkpoint=checkpoint
    )
    if isinstance(direction, Mapping):
        vector, direction = read_point(problem, direction, "direction"), "given"
    else:
        check_choice(direction, "direction", ("form", "gradient", "chain"))
        vector = None
    plan = _Plan(direction, bool(importance), as_count(scan, "scan", least=4))
    return warn_unless_ok(_sample(problem, key, vector, read_steps(max_steps), plan, budget=budget))


class _Plan(NamedTuple):
    direction: str
    importance: bool
    scan: int


@method(compile_seconds=7.0)
def _sample(
    problem: Problem, key: Array, given: Any, max_steps: Any, plan: _Plan, *, budget: driver.Budget
) -> LineResult:
    sampler = _prepare(problem, key, given, max_steps, plan)
    return _finish(sampler, *driver.run(sampler, budget), budget.target_cov or np.inf)


class _Lines(SpaceSampler):
    checkpoint_name: ClassVar[str] = "Lines"

    alpha: Array
    distance: Array
    """About where the lines meet the surface."""
    nodes: Array
    feet: Mixture
    """Where the lines cross the plane through the origin. Its centres lie in that plane."""
    setup: Status
    setup_evals: Array

    @property
    def unit(self) -> Array:
        return special.ndtr(-self.distance)

    def calls_per_sample(self) -> int:
        return len(self.nodes) + line_integration.USUAL_REFINING_CALLS

    def across(self, u: Array) -> Array:
        return u - self.alpha[:, None] * (self.alpha @ u)

    def weigh(self, index: Array) -> tuple[Array, line_integration.LineSums]:
        """The lines' feet, and their weighted probabilities in units of `unit`."""
        u = self.feet.sample(self.space, self.stream, index)
        feet, noise = self.across(u), self.alpha @ u
        spot = self.distance + noise
        line = line_integration.integrate(
            lambda t: self.space.margins(feet + self.alpha[:, None] * t),
            self.nodes,
            lambda t: special.ndtr(-xp.abs(t)),
            spot,
            xp.exp(0.5 * (noise**2 - spot**2)),
        )
        weight = xp.exp(self.feet.log_weight(None, feet)) / self.unit
        return feet, line._replace(mass=weight * line.mass, nan_mass=weight * line.nan_mass)

    def sums(self, index: Array, live: Array) -> Moments:
        mass, nan_mass, calls = (xp.where(live, x, 0) for x in self.weigh(index)[1])
        return Moments.of(mass, nan_mass, calls.sum())

    def cov(self, sums: Moments, n: Array) -> Array:
        return sums.progress(n, self.setup == Status.OK)

    def signature(self) -> Array:
        return xp.concatenate([self.space.signature(self.stream), self.alpha, self.nodes, self.feet.shares])


def _centre_of_mass(space: Space, stream: Stream) -> tuple[Array, Array, Status, Array]:
    """The mean direction of chains in the failure domain, which a small subset simulation reaches first."""
    run = run_levels(
        space.margins, space.size, stream.fold(0), Layout(chains=_CHAINS, length=10, max_levels=30)
    )
    seeds = systematic(run.g.ravel() <= 0, _CHAINS, 0.5)

    def move(turn: Array, state: tuple[kernels.Chains, Array, Array]) -> tuple[kernels.Chains, Array, Array]:
        chains, spread, total = state
        chains, rate, _ = kernels.step(
            space.margins, kernels.conditional, stream.fold(turn + 1), chains, 0.0, spread
        )
        directions = chains.u / xp.linalg.norm(chains.u, axis=0)
        return chains, kernels.adapt(spread, rate, turn), total + directions.sum(axis=1)

    start = kernels.Chains(run.points[:, seeds], run.g.ravel()[seeds]), xp.float64(0.5), xp.zeros(space.size)
    vector = control.fori_loop(0, _CHAIN_STEPS, move, start)[2]
    status = select_status((run.status != Status.TOO_FEW_SAMPLES, run.status))
    return vector, -special.ndtri(run.probability), status, run.n_evals + _CHAIN_STEPS * _CHAINS


def _first_failure(space: Space, alpha: Array) -> tuple[Array, int]:
    """How far along alpha g first fails; 4 if it never does."""
    t = np.concatenate([np.arange(0, 10, 0.5), np.arange(10, 38, 2)])
    failed = space.margins(alpha[:, None] * t) <= 0
    return xp.where(failed.any(), xp.asarray(t)[xp.argmax(failed)], 4.0), t.size


@functools.partial(stage, static_argnums=4)
def _prepare(problem: Problem, key: Array, given: Any, max_steps: Any, plan: _Plan) -> _Lines:
    exact = Space.of(problem)
    exact.require_scalar("line_sampling")
    space, stream = exact.for_sampling(), Stream.from_key(key)
    feet, status = Mixture(xp.zeros((1, space.size)), xp.ones(1)), Status.OK
    if plan.direction == "form":
        found, distinct, status, n_evals = multistart(exact, max_steps=max_steps)
        vector, distance = -found.gradient[0], found.beta[0]
        feet, calls = widened(mixture_at(found.u, xp.where(distinct, found.beta, xp.nan))[0], exact, found)
        n_evals = n_evals + calls
    elif plan.direction == "chain":
        vector, distance, status, n_evals = _centre_of_mass(space, stream.fold(1))
    elif plan.direction == "gradient":
        vector = -margins.value_and_gradient(exact, xp.zeros(space.size))[1]
        n_evals = xp.int64(space.g.gradient_cost(space.size))
    else:
        vector, n_evals = space.join({name: given.get(name, 0.0) for name in space.marginals}), xp.int64(0)
    alpha = hlrf.unit_normal(-vector)[0]
    usable = xp.all(xp.isfinite(alpha))
    alpha = xp.where(usable, alpha, np.eye(space.size)[0])
    if plan.direction in ("gradient", "given"):
        distance, calls = _first_failure(space, alpha)
        n_evals = n_evals + calls
    status = select_status(
        (~space.valid, Status.INVALID_INPUT), (status != Status.OK, status), (~usable, Status.NO_DIRECTION)
    )

    # The scan spans both sides of the origin, and has a node just past the expected root, to find a thin region.
    distance = xp.clip(xp.nan_to_num(distance), 0.0, 35.0)
    reach = xp.sqrt(distance**2 + 30.0)
    nodes = xp.sort(xp.append(reach * np.linspace(-1, 1, plan.scan - 1), distance + 1e-3))
    feet = eqx.tree_at(lambda m: m.centres, feet, feet.centres - xp.outer(feet.centres @ alpha, alpha))
    lines = _Lines(space, stream.fold(0), alpha, distance, nodes, feet, status, n_evals)
    return _fit_feet(lines, stream.fold(2)) if plan.importance else lines


def _fit_feet(lines: _Lines, stream: Stream) -> _Lines:
    """Add a normal on the plane, fitted to pilot lines by their probability. The first density keeps a fifth."""
    size, first = lines.space.size, lines.feet

    def with_normal(share: float, centre: Array, covariance: Covariances) -> Mixture:
        covariances = Covariances.joined(covariance, first.covariances) if first.covariances else covariance
        return Mixture(
            xp.vstack([centre, first.centres]), xp.append(share, (1 - share) * first.shares), covariances
        )

    start = with_normal(0.0, xp.zeros(size), Covariances.unit(1, size))

    def fit(turn: Array, state: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        pilot = eqx.tree_at(lambda s: (s.feet, s.stream), lines, (state[0], stream.fold(turn)))
        feet, line = pilot.weigh(xp.arange(_PILOT))
        weight = xp.maximum(line.mass, 0.0) + 1e-300
        weight = weight / weight.sum()
        noise, mean = size * xp.sum(weight**2), feet @ weight
        mean = mean * xp.maximum(
            1 - noise / xp.maximum(mean @ mean, 1e-300), 0.0
        )  # James and Stein's shrinkage
        offsets = feet - mean[:, None]
        # Along alpha the variance stays 1, so that the density on the plane is the marginal of this one.
        sample = (offsets * weight) @ offsets.T + xp.outer(lines.alpha, lines.alpha)
        trust = 1 / (1 + size * noise)
        variances, axes = arrays.eigh(trust * sample + (1 - trust) * np.eye(size))
        fitted = with_normal(0.8, mean, Covariances.along(axes, xp.sqrt(xp.maximum(variances, 0.01))))
        return fitted, state[1] + line.n_evals.sum()

    return eqx.tree_at(
        lambda s: (s.feet, s.setup_evals), lines, control.fori_loop(0, 2, fit, (start, lines.setup_evals))
    )


@stage
def _finish(lines: _Lines, moments: Moments, n: Array, target: Array) -> LineResult:
    total = lines.unit * moments.first
    # A failing probe is out of reach if one line through it would outweigh all the lines drawn.
    far, failing = region_check.probe(lines.space, total / n, 0.25)
    log_line = lines.feet.log_weight(None, lines.across(far)) + special.log_ndtr(-xp.abs(lines.alpha @ far))
    missed = xp.any(failing & (log_line > xp.log(total)))
    evals = lines.setup_evals + region_check.count(lines.space.size)
    fields: Any = summarise(
        moments, n, lines.unit, target=target, setup=lines.setup, setup_evals=evals, missed=missed
    )
    return LineResult(**fields, direction=lines.space.split(lines.alpha))
