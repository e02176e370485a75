"""Float64: switched on at import, and checked at every call."""

import os

import jax


def enable_x64() -> None:
    """Turn on JAX's 64-bit mode, unless the user has chosen through ``JAX_ENABLE_X64``."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def require_x64() -> None:
    """Refuse to compute in float32."""
    if jax.dtypes.canonicalize_dtype("float64") != "float64":
        raise RuntimeError(
            "jaxrel needs JAX's 64-bit mode, which is off. In float32 normal draws stop near 5.2, and a "
            "probability at beta 5 comes out 17 % low. Unset JAX_ENABLE_X64 or set it to 1, and do not "
            "turn jax_enable_x64 off. To sample in float32, pass precision='single' with that mode on."
        )
