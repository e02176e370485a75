"""Telling traced calls from plain ones, and compiling for the machine at hand."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_SPLITTING = "cpu-parallel-task-assigner"  # the pass of XLA that splits a loop over the cores
_IS_SHORT = contextvars.ContextVar("is_short", default=False)


def is_traced() -> bool:
    """Whether the caller runs under jit, vmap, grad or a JAX loop, even with concrete arguments."""
    return get_opaque_trace_state() != _UNTRACED


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this XLA has a compiler option, and can compile with it. They come and go between versions."""
    try:
        jax.jit(lambda x: jax.lax.optimization_barrier(x + 1), compiler_options={option: value}).lower(
            0.0
        ).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def _jit_with(options: dict[str, Any], function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` with those of the CPU compiler options that this XLA knows. None of them is needed for a result."""
    plain = jax.jit(function, **settings)

    @functools.cache  # built at the first call, so that an import does not start the backend
    def with_options() -> Any:
        if jax.default_backend() != "cpu":
            return plain
        known = {option: value for option, value in options.items() if _is_known(option, value)}
        return jax.jit(function, compiler_options=known, **settings) if known else plain

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Only an outermost jit may carry compiler options.
        return (plain if is_traced() else with_options())(*args, **kwargs)

    call.lower = lambda *args, **kwargs: with_options().lower(*args, **kwargs)  # type: ignore[attr-defined]
    return call


def tuned_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` for a hot loop: 512-bit vectors where the CPU has them, a third quicker than XLA's default."""
    return _jit_with(_WIDE_VECTORS, function, **settings)


def single_thread_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`tuned_jit` for short loops that workers already run on every core, which XLA must not split further."""
    options = _WIDE_VECTORS | {"xla_disable_hlo_passes": _SPLITTING}
    return _jit_with(options, function, **settings)


@contextlib.contextmanager
def short_work(is_short: bool) -> Iterator[None]:
    """Tells `chain_jit` whether its loops are too short to gain from being split over the cores."""
    token = _IS_SHORT.set(is_short)
    try:
        yield
    finally:
        _IS_SHORT.reset(token)


def chain_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`tuned_jit` for many steps with a count after each, as in Markov chains.

    A count is fused with its comparison, and `lax.optimization_barrier` ends a fused loop, as it does on a GPU.
    """
    passes = "tree_reduction_rewriter,cse_barrier_expander"
    split, whole = (
        _jit_with(_WIDE_VECTORS | {"xla_disable_hlo_passes": disabled}, function, **settings)
        for disabled in (passes, f"{passes},{_SPLITTING}")
    )

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (whole if _IS_SHORT.get() else split)(*args, **kwargs)

    return call


def lean_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` for code on small arrays: XLA's older CPU emitters vectorise less, and compile in half the time."""
    return _jit_with({"xla_cpu_use_fusion_emitters": False}, function, **settings)


def quick_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` for hundreds of tiny loops that run a few times: it compiles in a quarter of the time, unoptimised."""
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
    return _jit_with(options, function, **settings)


def hoist(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Split a closure with one array result into a pure `f(constants, *args)` and its constants.

    A custom derivative rule only sees its arguments, and a limit state may close over anything.
    """
    closed = jax.make_jaxpr(function)(*example)
    jaxpr = closed.jaxpr
    return (lambda constants, *args: jax.core.eval_jaxpr(jaxpr, constants, *args)[0]), list(closed.consts)
