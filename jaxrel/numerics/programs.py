"""Looking at the program, or jaxpr, that JAX traces from a function."""

import weakref
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

CONTINUOUS = "continuous"
"""The name of a scope whose operations together make no stairs."""
BLACK_BOX = "black_box"
"""The name of the scope in which a black box is called back."""
COMPOUND = "call_hi_primitive"
"""The name of an operation that stands for a whole program, and has its own derivative."""

_CALLS = {  # the setting that holds the program, for each kind of call
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_vmap_call": "call",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_KEYS: "weakref.WeakKeyDictionary[Jaxpr, Hashable]" = weakref.WeakKeyDictionary()  # JAX reuses inner programs
_DRAWS = frozenset({"random_bits", "random_gamma", "rng_bit_generator", "rng_uniform"})
_ROUNDINGS = frozenset({"floor", "ceil", "round", "sign"})
_CONSTANT, _STEPPED, _SMOOTH = range(3)  # how a value depends on a program's inputs


def checksum(array: np.ndarray) -> Hashable:
    """Equal for arrays of numbers with the same contents."""
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return array.shape, array.dtype.str, data.tobytes() if data.size <= 256 else zlib.crc32(data.data)


def expansion(step: JaxprEqn) -> ClosedJaxpr | None:
    """The program that a compound operation stands for. None for any other operation.

    JAX 0.12 keeps some, such as `lax.custom_root`, as one operation whose settings do not show what is inside.
    """
    if step.primitive.name != COMPOUND:
        return None
    kinds: list[Any] = [atom.aval for atom in step.invars]
    like = [jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in kinds]
    return jax.make_jaxpr(lambda *operands: step.primitive.to_lojax(*operands, **step.params))(*like)


def called_program(step: JaxprEqn) -> ClosedJaxpr | Jaxpr | None:
    """The program that a call or a compound operation runs on its operands. None for any other operation."""
    name = step.primitive.name
    return step.params[_CALLS[name]] if name in _CALLS else expansion(step)


def default_branch(step: JaxprEqn) -> ClosedJaxpr | None:
    """Of a choice by platform, the branch that serves them all. It takes all the operands but the first."""
    platforms = step.params.get("branches_platforms") or ()
    return step.params["branches"][platforms.index(None)] if None in platforms else None


def inner_programs(step: JaxprEqn) -> list[Jaxpr]:
    """The programs inside a call, a loop, a branch or a compound operation."""
    inside = expansion(step)
    return list(jaxprs_in_params(step.params)) if inside is None else [inside.jaxpr]


def program_key(program: Any) -> Any:
    """Equal for programs that compute the same. Functions that are called back at run time are not compared."""
    if isinstance(program, ClosedJaxpr):
        return _jaxpr_key(program.jaxpr), program_key(program.consts)
    if isinstance(program, Jaxpr):
        return _jaxpr_key(program)
    if isinstance(program, tuple | list):
        return tuple(map(program_key, program))
    if isinstance(program, jax.core.Tracer):
        return id(program)
    if isinstance(program, jax.Array) and jax.dtypes.issubdtype(program.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            program = jax.random.key_data(program)
    if hasattr(program, "__array__") and not isinstance(program, type):
        return checksum(np.asarray(program))
    if callable(program) or hasattr(program, "call_wrapped") or not isinstance(program, Hashable):
        return type(program)
    return repr(program) if isinstance(program, float | complex) else program


def _jaxpr_key(jaxpr: Jaxpr) -> Hashable:
    if jaxpr not in _KEYS:
        number = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def operands(atoms: Any) -> Hashable:
            return tuple((program_key(a.val),) if isinstance(a, Literal) else number[a] for a in atoms)

        steps = []
        for step in jaxpr.eqns:
            settings = tuple((name, program_key(value)) for name, value in step.params.items())
            steps.append((step.primitive.name, operands(step.invars), settings, program_key(expansion(step))))
            for variable in step.outvars:
                number[variable] = len(number)
        _KEYS[jaxpr] = tuple(steps), operands(jaxpr.outvars)
    return _KEYS[jaxpr]


def primitives(jaxpr: Jaxpr, skip: tuple[str, ...] = ()) -> Iterator[str]:
    """The names of all operations, in inner programs too, but not inside the operations `skip`."""
    for step in jaxpr.eqns:
        yield step.primitive.name
        if step.primitive.name not in skip:
            for inner in inner_programs(step):
                yield from primitives(inner, skip)


def count_operations(jaxpr: Jaxpr) -> int:
    return sum(1 for _ in primitives(jaxpr))


def is_black_box(step: JaxprEqn) -> bool:
    return step.primitive.name == "pure_callback" and BLACK_BOX in str(step.source_info.name_stack)


def calls_black_box(jaxpr: Jaxpr) -> bool:
    return any(is_black_box(step) or any(map(calls_black_box, inner_programs(step))) for step in jaxpr.eqns)


def draws_from_a_fixed_key(jaxpr: Jaxpr, inputs: Any) -> bool:
    """Whether an operation draws random numbers that depend on none of the variables `inputs`."""
    varying = set(inputs)
    for step in jaxpr.eqns:
        flags = [not isinstance(atom, Literal) and atom in varying for atom in step.invars]
        if any(flags):
            varying.update(step.outvars)
        elif step.primitive.name in _DRAWS:
            return True
        for inner in inner_programs(step):
            # A call passes its operands on one for one. Loops and branches mix theirs.
            own = flags if step.primitive.name == "jit" else [any(flags)] * len(inner.invars)
            if draws_from_a_fixed_key(inner, (v for v, flag in zip(inner.invars, own, strict=True) if flag)):
                return True
    return False


def has_stairs(jaxpr: Jaxpr) -> bool:
    """Whether a program computes a number that follows its last input in steps, as a look-up table or rounding does.

    A choice between two values that both follow the input, such as a formula with two ranges, does not count.
    """
    return _outputs(jaxpr, [_CONSTANT] * (len(jaxpr.invars) - 1) + [_SMOOTH]) is None


def _outputs(jaxpr: Jaxpr, inputs: list[int]) -> list[int] | None:
    """How each output depends on the inputs, given the same for them. None if some float is stepped."""
    kinds = dict(zip(jaxpr.invars, inputs, strict=True))

    def kind_of(atom: Any) -> int:
        return _CONSTANT if isinstance(atom, Literal) else kinds.get(atom, _CONSTANT)

    for step in jaxpr.eqns:
        name, operands = step.primitive.name, list(map(kind_of, step.invars))
        kind = max(operands, default=_CONSTANT)
        results: Any = [min(kind, _STEPPED) if name in _ROUNDINGS else kind] * len(step.outvars)
        marked = CONTINUOUS in str(step.source_info.name_stack)
        if (
            marked or name == "custom_jvp_call" or step.params.get("name") == "_interp"
        ):  # each has a true slope
            results = [_SMOOTH * (kind > _CONSTANT)] * len(step.outvars)
        elif kind > _CONSTANT:
            for inner in jaxprs_in_params(step.params):  # a compound operation has its own derivative
                # A loop may mix its operands in any way, and a branch takes all but the first.
                passed = (
                    operands[-len(inner.invars) :] if name in ("jit", "cond") else [kind] * len(inner.invars)
                )
                found = _outputs(inner, passed[: len(inner.invars)])
                if found is None:
                    return None
                results = found if name == "jit" else results
        for variable, result in zip(step.outvars, results, strict=True):
            is_float = jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), np.inexact)
            if is_float and result == _STEPPED:
                return None
            kinds[variable] = result if is_float else min(result, _STEPPED)
    return list(map(kind_of, jaxpr.outvars))
