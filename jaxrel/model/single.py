"""A problem's inputs and its g for samples in float32, and the same samples again in float64."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxrel.model.result import ByName
from jaxrel.model.space import Space
from jaxrel.numerics.narrowing import in_float32
from jaxrel.numerics.random import Stream
from jaxrel.numerics.single_random import Tails, Words


class Sources(NamedTuple):
    """What the random inputs are made from, by name."""

    normal: ByName
    uniform: dict[str, Tails]


def draw_sources(space: Space, stream: Stream, index: Array, *, in_float64: bool) -> Sources:
    """Those of the samples `index`, sample axis last. Two elements of one kind share a random word."""
    shapes = dict(zip(space.marginals, space.shapes, strict=True))
    normal = [name for name in shapes if name in space.correlated or space.marginals[name]._prefers_normal]
    kinds = {name: shapes[name] for name in normal}, {n: s for n, s in shapes.items() if n not in normal}
    first, second = map(_count_words, kinds)
    words = Words.draw(stream, index, first + second, in_float64=in_float64)
    return Sources(
        ByName(_dealt(kinds[0], words.rows(slice(first)), Words.normal_pair, Words.normal_rows)),
        dict(_dealt(kinds[1], words.rows(slice(first, None)), Words.uniform_pair, Words.uniform_rows)),
    )


def _count_words(shapes: Mapping[str, tuple[int, ...]]) -> int:
    scalars = sum(not shape for shape in shapes.values())
    return (scalars + 1) // 2 + sum((math.prod(shape) + 1) // 2 for shape in shapes.values() if shape)


def _dealt(
    shapes: Mapping[str, tuple[int, ...]], words: Words, pair: Any, rows: Any
) -> Iterator[tuple[str, Any]]:
    """Each input's name and numbers. `pair` makes two scalars from a word, and `rows` an array from several."""
    used, spare = 0, None
    for name, shape in shapes.items():
        if shape:
            size = math.prod(shape)
            own = rows(words.rows(slice(used, used + (size + 1) // 2)))
            value = jax.tree.map(lambda x, size=size, shape=shape: x[:size].reshape(*shape, x.shape[-1]), own)
            used += (size + 1) // 2
        elif spare is None:
            value, spare = pair(words.rows(used))
            used += 1
        else:
            value, spare = spare, None
        yield name, value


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
