"""A problem's inputs and its g for samples in float32, and the same samples again in float64."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrel.model.result import ByName
from jaxrel.model.space import Space
from jaxrel.numerics import special
from jaxrel.numerics.host import jaxpr_of, xp
from jaxrel.numerics.narrowing import in_float32
from jaxrel.numerics.random import Stream
from jaxrel.numerics.single_random import Tails, Words


class Sources(NamedTuple):
    """What the random inputs are made from, by name."""

    normal: ByName
    uniform: dict[str, Tails]


def require_single(space: Space) -> None:
    """Refuse a limit state that cannot be run in float32, without calling it."""
    x = ByName(
        {name: np.zeros(shape, np.float32) for name, shape in zip(space.marginals, space.shapes, strict=True)}
    )
    jaxpr_of(evaluate_in_single, space, x)


def evaluate_in_single(space: Space, x: ByName) -> Array:
    """g at one sample's float32 inputs."""
    return in_float32(space.evaluate, x)


def draw_sources(space: Space, stream: Stream, index: Array, *, in_float64: bool) -> Sources:
    """Those of the samples `index`, sample axis last. Two elements of one kind share a random word."""
    shapes = dict(zip(space.marginals, space.shapes, strict=True))
    normal = [name for name in shapes if name in space.correlated or space.marginals[name]._prefers_normal]
    kinds = {name: shapes[name] for name in normal}, {n: s for n, s in shapes.items() if n not in normal}
    needed = [shape for kind in kinds for shape in _word_shapes(kind)]
    words = iter(Words.draw(stream, index, needed, in_float64=in_float64))
    return Sources(
        ByName(_dealt(kinds[0], words, Words.normal_pair, Words.normal_rows)),
        dict(_dealt(kinds[1], words, Words.uniform_pair, Words.uniform_rows)),
    )


def _word_shapes(shapes: Mapping[str, tuple[int, ...]]) -> Iterator[tuple[int, ...]]:
    """Of the words that `_dealt` takes, in its order."""
    scalars = itertools.count()
    for shape in shapes.values():
        if shape:
            yield ((math.prod(shape) + 1) // 2,)
        elif next(scalars) % 2 == 0:
            yield ()


def _dealt(
    shapes: Mapping[str, tuple[int, ...]], words: Iterator[Words], pair: Any, rows: Any
) -> Iterator[tuple[str, Any]]:
    """Each input's name and numbers. `pair` makes two scalars from a word, and `rows` an array from several."""
    spare = None
    for name, shape in shapes.items():
        if shape:
            value = jax.tree.map(functools.partial(_shaped, shape), rows(next(words)))
        elif spare is None:
            value, spare = pair(next(words))
        else:
            value, spare = spare, None
        yield name, value


def _shaped(shape: tuple[int, ...], rows: Array) -> Array:
    return rows[: math.prod(shape)].reshape(*shape, rows.shape[-1])


def normal_points(space: Space, sources: Sources) -> Array:
    """The points u of a batch of float64 sources, as columns."""
    u = sources.normal | {
        name: xp.sign(above - below) * special.ndtri(xp.minimum(below, above))
        for name, (below, above) in sources.uniform.items()
    }
    return xp.concatenate([u[name].reshape(-1, u[name].shape[-1]) for name in space.marginals])


def margin_in_single(space: Space, sources: Sources) -> Array:
    """g at one sample of float32 sources."""
    return in_float32(lambda sources: _margin(space, sources, for_single=True), sources)


def margin_in_double(space: Space, sources: Sources) -> Array:
    """g at one sample of float64 sources."""
    return _margin(space, sources, for_single=False)


def _margin(space: Space, sources: Sources, *, for_single: bool) -> Array:
    """Float64 code. `for_single` takes the formulas that float32 would round least."""
    x = {name: space.marginals[name]._from_tails(*tails) for name, tails in sources.uniform.items()}
    # Dividing by 1 makes XLA store a normal. It would draw it again in every sum that mixes it in.
    u = {name: z / (1 + 0 * z) if name in space.correlated else z for name, z in sources.normal.items()}
    for name, z in space.correlate(u).items():
        marginal = space.marginals[name]
        special = (
            for_single and marginal._is_built_in
        )  # a user's subclass may have a `from_normal` of its own
        x[name] = marginal._from_normal_for_single(z) if special else marginal.from_normal(z)
    return space.evaluate(ByName({name: x[name] for name in space.marginals}))
