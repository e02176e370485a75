"""Evaluating float64 JAX code in float32.

Float32 arguments are not enough, since one float64 constant promotes all that follows it. So the code is traced in
float64, and its program is run again with float32 in every operation that depends on the sample. Whatever is the same
for all samples is worked out in float64, and rounded once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxrel.numerics.programs import called_program, default_branch
from jaxrel.numerics.single_special import FORMS

_NARROWER = {np.dtype(np.float64): np.dtype(np.float32), np.dtype(np.complex128): np.dtype(np.complex64)}
_OUTSIDE_JAX = frozenset({"pure_callback", "io_callback", "ffi_call"})
_PRODUCTS = frozenset({"dot_general", "conv_general_dilated"})


def in_float32(function: Callable[[Any], Any], sample: Any) -> Any:
    """`function(sample)` in float32, for a pytree of float32 arrays and a function written for float64."""
    wide = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, np.float64), sample)
    program, like = jax.make_jaxpr(function, return_shape=True)(wide)
    leaves = jax.tree.leaves(sample)
    results, _ = _evaluate(program, leaves, [True] * len(leaves))
    return jax.tree.unflatten(jax.tree.structure(like), map(_rounded, results))


def _rounded(value: Any) -> Any:
    if value.dtype not in _NARROWER:
        return value
    with np.errstate(over="ignore"):
        return value.astype(_NARROWER[value.dtype])


def _evaluate(
    program: ClosedJaxpr | Jaxpr, operands: Sequence[Any], varying: Sequence[bool]
) -> tuple[list[Any], list[bool]]:
    """The results of a program, and whether each depends on the sample, given the same for its operands."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = {variable: (x, False) for variable, x in zip(jaxpr.constvars, constants, strict=True)}
    known.update(zip(jaxpr.invars, zip(operands, varying, strict=True), strict=True))

    def read(atoms: Sequence[Any]) -> tuple[list[Any], list[bool]]:
        pairs = [
            (np.asarray(atom.val, atom.aval.dtype), False) if isinstance(atom, Literal) else known[atom]  # type: ignore[attr-defined]
            for atom in atoms
        ]
        return [value for value, _ in pairs], [varies for _, varies in pairs]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, zip(*_apply(step, *read(step.invars)), strict=True), strict=True))
    return read(jaxpr.outvars)


def _apply(step: JaxprEqn, operands: list[Any], varying: list[bool]) -> tuple[list[Any], list[bool]]:
    if any(varying) and step.primitive.name == "jit" and (form := FORMS.get(step.params["name"])):
        return [form(*(operand.astype(np.float32) for operand in operands))], [True]
    if (inside := called_program(step)) is not None:
        return _evaluate(inside, operands, varying)
    if (inside := default_branch(step)) is not None:  # a CPU's own branch may work on the bits of a float64
        return _evaluate(inside, operands[1:], varying[1:])
    settings, varies = step.params, any(varying)
    if varies:
        _require_narrowable(step)
        operands = list(map(_rounded, operands))
        settings = {name: _narrowed_setting(value) for name, value in settings.items()}
        if step.primitive.name in _PRODUCTS and settings["precision"] is None:
            settings["precision"] = (lax.Precision.HIGHEST,) * 2  # a GPU would keep three digits
    found = step.primitive.bind(*operands, **settings)
    results = list(found) if step.primitive.multiple_results else [found]
    if varies and any(result.dtype in _NARROWER for result in results):
        raise _refusal(f"the operation {step.primitive.name}, which has no float32 form")
    return results, [varies] * len(results)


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
    return jax.make_jaxpr(functools.partial(_all_in_float32, program))(*like)


def _all_in_float32(program: ClosedJaxpr | Jaxpr, *operands: Any) -> list[Any]:
    return list(map(_rounded, _evaluate(program, operands, [True] * len(operands))[0]))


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
