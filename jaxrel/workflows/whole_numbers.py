"""Checks on the whole numbers that the workflows take."""

from numbers import Integral, Real

from jaxrel.files.arguments import argument
from jaxrel.files.errors import InputError


def is_whole(value: object) -> bool:
    """Whether a value is an integer, or a float such as 1e6 that stands for one."""
    return isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())


def check_seed(seed: int) -> int:
    """The seed as a Python integer, if a JAX key can be made from it."""
    if not is_whole(seed):
        raise InputError(f"{argument('seed', seed)} is not a whole number")
    if not 0 <= seed < 2**63:
        raise InputError(f"{argument('seed', seed)} is not from 0 to 2^63 - 1")
    return int(seed)
