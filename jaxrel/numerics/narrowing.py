"""Evaluating float64 JAX code in float32.

Float32 arguments are not enough, since one float64 constant promotes all that follows it. So the code is traced in
float64, and its program is run again with float32 in every operation that depends on the sample. Whatever is the same
for all samples is worked out in float64, and rounded once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxrel.numerics.programs import COMPOUND, called_program, default_branch
from jaxrel.numerics.single_special import FORMS

_NARROWER = {np.dtype(np.float64): np.dtype(np.float32), np.dtype(np.complex128): np.dtype(np.complex64)}
_OUTSIDE_JAX = frozenset({"pure_callback", "io_callback", "ffi_call"})
_PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})


def in_float32(function: Callable[[Any], Any], sample: Any) -> Any:
    """`function(sample)` in float32, for a pytree of float32 arrays and a function written for float64."""
    wide = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, np.float64), sample)
    program, like = jax.make_jaxpr(function, return_shape=True)(wide)
    return jax.tree.unflatten(jax.tree.structure(like), _evaluate(program, *jax.tree.leaves(sample)))


def rounded_once(constant: Any) -> Any:
    """What all the samples share, in float32. A GPU would fuse its float64 arithmetic into every sample's thread."""
    if constant.dtype not in _NARROWER:
        return constant
    with np.errstate(over="ignore"):
        rounded = constant.astype(_NARROWER[constant.dtype])
    return lax.optimization_barrier(rounded) if isinstance(constant, jax.core.Tracer) else rounded


@dataclasses.dataclass
class _Varying:
    """A value that depends on the sample. It is filled in once all the others are known."""

    value: Any = None


class _Pending(NamedTuple):
    step: JaxprEqn
    operands: list[Any]
    results: list[_Varying]


def _evaluate(program: ClosedJaxpr | Jaxpr, *sample: Any) -> list[Any]:
    pending: list[_Pending] = []
    results = _evaluate_constants(program, [_Varying(x) for x in sample], pending)
    used = [*results, *(operand for later in pending for operand in later.operands)]
    rounded = _all_rounded({id(x): x for x in used if not isinstance(x, _Varying)})

    def value_of(x: Any) -> Any:
        return x.value if isinstance(x, _Varying) else rounded[id(x)]

    for step, operands, places in pending:
        for place, value in zip(places, _apply_in_float32(step, list(map(value_of, operands))), strict=True):
            place.value = value
    return list(map(value_of, results))


def _evaluate_constants(
    program: ClosedJaxpr | Jaxpr, inputs: list[Any], pending: list[_Pending]
) -> list[Any]:
    """Run the operations that are the same for all samples, and add the others to `pending`. Calls are inlined."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        kind: Any = atom.aval
        return np.asarray(atom.val, kind.dtype) if isinstance(atom, Literal) else known[atom]

    for step in jaxpr.eqns:
        operands = list(map(read, step.invars))
        varies = any(isinstance(operand, _Varying) for operand in operands)
        if not (varies and _own_form(step)) and (inside := called_program(step)) is not None:
            results = _evaluate_constants(inside, operands, pending)
        elif (
            inside := default_branch(step)
        ) is not None:  # a CPU's own branch may work on the bits of a float64
            results = _evaluate_constants(inside, operands[1:], pending)
        elif varies:
            results = [_Varying() for _ in step.outvars]
            pending.append(_Pending(step, operands, results))
        else:
            results = _apply(step, operands, step.params)
        known.update(zip(step.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _all_rounded(constants: dict[int, Any]) -> dict[int, Any]:
    """The scalars are rounded together, which takes a GPU one launch and not one for each."""
    scalars = {
        key: x
        for key, x in constants.items()
        if isinstance(x, jax.core.Tracer) and x.dtype == np.float64 and not x.shape
    }
    rounded = {key: rounded_once(x) for key, x in constants.items() if key not in scalars}
    if scalars:
        rounded.update(zip(scalars, jnp.unstack(rounded_once(jnp.stack([*scalars.values()]))), strict=True))
    return rounded


def _own_form(step: JaxprEqn) -> Callable[..., Any] | None:
    """The float32 form of a call of one of jaxrel's special functions."""
    if step.primitive.name != "jit" or step.params["name"] not in FORMS:
        return None
    # The function's derivative goes by the same name, but does more.
    inside = [inner.primitive.name for inner in step.params["jaxpr"].jaxpr.eqns]
    is_plain = inside in (["custom_jvp_call"], [COMPOUND]) and len(step.outvars) == 1
    return FORMS[step.params["name"]] if is_plain else None


def _apply(step: JaxprEqn, operands: list[Any], settings: dict[str, Any]) -> list[Any]:
    found = step.primitive.bind(*operands, **settings)
    return list(found) if step.primitive.multiple_results else [found]


def _apply_in_float32(step: JaxprEqn, operands: list[Any]) -> list[Any]:
    if (form := _own_form(step)) is not None:
        return [form(*(operand.astype(np.float32) for operand in operands))]
    _require_narrowable(step)
    settings = {name: _narrowed_setting(value) for name, value in step.params.items()}
    if step.primitive.name in _PRODUCTS and settings["precision"] is None:
        settings["precision"] = (lax.Precision.HIGHEST,) * 2  # a GPU would keep three digits
    results = _apply(step, operands, settings)
    if any(result.dtype in _NARROWER for result in results):
        raise _refusal(f"the operation {step.primitive.name}, which has no float32 form")
    return results


def _narrowed_setting(value: Any) -> Any:
    """An operation's setting for float32. It may be a type, or the programs of a loop, a branch or a solver."""
    if isinstance(value, np.dtype):
        return _NARROWER.get(value, value)
    if isinstance(value, ClosedJaxpr):
        return _narrowed_program(value)
    if isinstance(value, Jaxpr):
        return _narrowed_program(value).jaxpr
    if isinstance(value, tuple) and any(isinstance(part, ClosedJaxpr) for part in value):
        return getattr(value, "_make", tuple)(map(_narrowed_setting, value))
    return value


def _narrowed_program(program: ClosedJaxpr | Jaxpr) -> ClosedJaxpr:
    kinds: list[Any] = [variable.aval for variable in getattr(program, "jaxpr", program).invars]
    like = [jax.ShapeDtypeStruct(kind.shape, _NARROWER.get(kind.dtype, kind.dtype)) for kind in kinds]
    return jax.make_jaxpr(functools.partial(_evaluate, program))(*like)


def _require_narrowable(step: JaxprEqn) -> None:
    name = step.primitive.name
    kinds: list[Any] = [atom.aval for atom in (*step.invars, *step.outvars)]
    if name in _OUTSIDE_JAX:
        raise _refusal("a black box or another callback, which JAX cannot see into")
    if name == "bitcast_convert_type" and any(kind.dtype in _NARROWER for kind in kinds):
        raise _refusal("the bits of a float64")
    if name == "while" and not _only_counts(step.params["cond_jaxpr"].jaxpr):
        raise _refusal(
            "a while_loop that ends on a tolerance, which float32 may never meet",
            "Give the loop a fixed length, or use",
        )


def _only_counts(condition: Jaxpr) -> bool:
    """Whether a loop's condition looks at nothing but integers."""
    used = [*(atom for step in condition.eqns for atom in step.invars), *condition.outvars]
    inputs: list[Any] = [atom.aval for atom in condition.invars if any(atom is other for other in used)]
    return all(jax.dtypes.issubdtype(kind.dtype, np.integer) for kind in inputs)


def _refusal(cause: str, remedy: str = "Use") -> ValueError:
    return ValueError(
        f'precision="single" cannot run this problem: its limit state or one of its distributions uses {cause}. '
        f'{remedy} precision="double".'
    )
