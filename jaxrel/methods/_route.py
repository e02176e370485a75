"""Choosing where a plain call of an estimator runs: on the host at once, or compiled.

Compiling a method takes seconds, and then a call takes a fraction of what it does on the host. So calls start on
the host. Once they have cost about a fifth of what compiling would, the method is compiled for that problem. That
fifth is all that a long loop of calls loses against compiling at once.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxrel.model.problem import Problem
from jaxrel.model.result import Result
from jaxrel.model.space import Space
from jaxrel.model.versions import holding_versions
from jaxrel.numerics.host.context import HostCall, counting, hosting, leaving_host
from jaxrel.numerics.tracing import is_traced, short_work

_SHARE_BEFORE_COMPILING = 0.2
_OPERATIONS_THAT_DOUBLE = 400  # in g: about so many double the time that a method takes to compile
# On the host. Compiled, the loops of such a call take less than handing them to another core.
_SHORT_SECONDS = 0.15

AnyResult = TypeVar("AnyResult", bound=Result)
Counted = TypeVar("Counted", bound=Any)  # a result with `n_evals`


@dataclasses.dataclass
class _Account:
    """The calls so far of one method, on problems that would share its compiled code."""

    host_seconds: float = 0.0
    allowed_seconds: float | None = None
    """On the host; None until g has been looked at. A black box always stays there, as an ordinary Python call."""
    is_short: bool = False


@functools.lru_cache(maxsize=1024)
def _account(*identity: Hashable) -> _Account:
    return _Account()


def _identity(leaf: Any) -> Hashable:
    """What tells one compiled program from another: the shape of a number or array, and any other setting."""
    return leaf if isinstance(leaf, int | str) else getattr(leaf, "shape", ())


def _as_numpy(leaf: Any) -> Any:
    is_plain = isinstance(leaf, jax.Array) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(leaf) if is_plain else leaf


def _with_true_count(result: Counted, call: HostCall) -> Counted:
    if call.black_box_calls and call.all_calls_counted and np.ndim(result.n_evals) == 0:
        return eqx.tree_at(lambda r: r.n_evals, result, jax.device_put(np.int64(call.black_box_calls)))
    return result


def counts_calls(run: Callable[..., Counted]) -> Callable[..., Counted]:
    """For an estimator made of `lazy_jit` functions: its `n_evals` becomes the calls that a black box really had."""

    @functools.wraps(run)
    def call(*arguments: Any, **settings: Any) -> Counted:
        with counting() as this:
            return _with_true_count(run(*arguments, **settings), this)

    return call


def _must_compile() -> bool:
    """The processes of a job share their work through the compiled route."""
    return jax.process_count() > 1 or jax.config.jax_disable_jit  # type: ignore[attr-defined]


def method(
    compile_seconds: float, host_seconds: Callable[..., float] | None = None
) -> Callable[[Callable[..., AnyResult]], Callable[..., AnyResult]]:
    """Decorates `run(problem, *arguments, **options)`, the body of an estimator, which is made of stages.

    The arguments are pytrees. The options, such as a budget, must not change what is compiled. The further option
    `stay_on_host=True` is for a call that has to run Python on its way.

    Args:
        compile_seconds: about how long its stages take to compile for a short g.
        host_seconds: for a method whose first call can be too long for the host, the time that it would take
            there. It is given the problem's `Space` and the arguments.
    """

    def decorate(run: Callable[..., AnyResult]) -> Callable[..., AnyResult]:
        def allowed_seconds(space: Space, expected: float) -> float:
            compiling = compile_seconds * (1 + space.n_operations / _OPERATIONS_THAT_DOUBLE)
            if space.has_black_box:
                return np.inf
            return 0.0 if expected > compiling else _SHARE_BEFORE_COMPILING * compiling

        def is_compiled(account: _Account, problem: Problem, arguments: tuple[Any, ...]) -> bool:
            if account.allowed_seconds is None:
                with hosting():
                    space = Space.of(problem)
                    expected = 0.0 if host_seconds is None else host_seconds(space, *arguments)
                    account.is_short = expected < _SHORT_SECONDS
                    account.allowed_seconds = allowed_seconds(space, expected)
            return account.host_seconds >= account.allowed_seconds

        def call_plainly(
            problem: Problem, arguments: tuple[Any, ...], options: dict[str, Any], stay_on_host: bool
        ) -> AnyResult:
            leaves, structure = jax.tree.flatten((problem, arguments))
            account = _account(run, structure, *map(_identity, leaves))
            if not stay_on_host and (_must_compile() or is_compiled(account, problem, arguments)):
                with leaving_host(), short_work(account.is_short):
                    return run(problem, *arguments, **options)
            with hosting() as this:
                result = run(problem, *jax.tree.map(_as_numpy, arguments), **options)
            account.host_seconds += this.seconds
            return _with_true_count(jax.device_put(jax.tree.map(np.asarray, result)), this)

        @functools.wraps(run)
        def call(problem: Problem, *arguments: Any, stay_on_host: bool = False, **options: Any) -> AnyResult:
            if is_traced():
                return run(problem, *arguments, **options)
            with holding_versions():
                return call_plainly(problem, arguments, options, stay_on_host)

        return call

    return decorate
