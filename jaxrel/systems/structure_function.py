"""How the margins of components make the margin of a system, and its minimal cut sets."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.model.limit_state import LimitState

MOST_CUT_SETS = 256
"""Beyond this many, a system's cut sets are not listed."""

Inputs = Mapping[str, Any]
Cuts = Sequence[Sequence[int]]


def padded(sets: Cuts) -> np.ndarray:
    """Cut sets as the rows of an array. A short one repeats its first member."""
    width = max(map(len, sets))
    return np.array([[*own, *[own[0]] * (width - len(own))] for own in sets])


class Components(eqx.Module):
    """One function of a system. Each number that it returns, for each row of the inputs `over`, is a component."""

    g: LimitState
    over: tuple[str, ...] = eqx.field(static=True)

    def rows(self, x: Inputs) -> int:
        for name in self.over:
            if name not in x:
                raise ValueError(f"over names {name!r}, which is not among the inputs: {', '.join(x)}.")
        lengths = {name: np.shape(x[name])[:1] for name in self.over}
        if len(set(lengths.values())) > 1 or {(), (0,)} & set(lengths.values()):
            shapes = ", ".join(f"{name} {np.shape(x[name])}" for name in self.over)
            raise ValueError(
                f"The inputs in over must be arrays with one row for each component, not {shapes}."
            )
        return lengths[self.over[0]][0]

    def margins(self, x: Inputs) -> Array:
        if not self.over:
            return self.g(x).ravel()
        self.rows(x)
        return jax.vmap(lambda own: self.g({**x, **own}))({name: x[name] for name in self.over}).ravel()

    def count(self, x: Inputs) -> int:
        return jax.eval_shape(self.margins, x).size


class StructureFunction(eqx.Module):
    """Components, and which of their failures fail the whole.

    Called on a sample, it gives the margin of the component that decides whether the system fails.
    """

    parts: tuple["Components | StructureFunction", ...]
    names: tuple[str, ...] | None = eqx.field(static=True)
    needed: int | None = eqx.field(static=True)
    """The failures that fail the system; None for all."""
    sets: tuple[tuple[int | str, ...], ...] | None = eqx.field(static=True, default=None)
    _units: tuple[Array, ...] | None = None
    """For each leaf, what its margins are divided by."""

    @staticmethod
    def of(g: Callable[..., Any]) -> "StructureFunction":
        """A system as it is, and a plain limit state as the series system of the margins that it returns."""
        if isinstance(g, StructureFunction):
            return g
        return StructureFunction((Components(LimitState(g), over=()),), names=None, needed=1)

    def __call__(self, x: Inputs) -> Array:
        margins = [leaf.margins(x) for leaf in self.leaves()]
        return self.decide(iter(margins) if self._units is None else map(jnp.divide, margins, self._units))

    def margins(self, x: Inputs) -> Array:
        """The margin of every component, with those of nested systems in place."""
        return jnp.concatenate([leaf.margins(x) for leaf in self.leaves()])

    def leaves(self) -> list[Components]:
        return [
            leaf
            for part in self.parts
            for leaf in (part.leaves() if isinstance(part, StructureFunction) else [part])
        ]

    def decide(self, margins: Iterator[Array]) -> Array:
        """The system's margin, from that of each of its `leaves` in turn."""
        groups = [
            part.decide(margins)[None] if isinstance(part, StructureFunction) else next(margins)
            for part in self.parts
        ]
        values = jnp.concatenate(groups)
        if self.sets is not None:
            deciding = values[padded(self._members([group.size for group in groups]))].max(axis=1).min()
        elif (needed := self._needed(values.size)) in (1, values.size):
            deciding = values.min() if needed == 1 else values.max()
        else:
            deciding = _kth_least(values, needed)
        return jnp.where(jnp.isnan(values).any(), jnp.nan, deciding)

    def _needed(self, count: int) -> int:
        if self.needed is not None and self.needed > count:
            raise ValueError(f"k is {self.needed}, but the system has only {count} components.")
        return self.needed or count

    def _members(self, sizes: Sequence[int]) -> list[list[int]]:
        """The cut sets as places among this system's own components."""
        starts = np.cumsum([0, *sizes]).tolist()

        def place(member: int | str) -> int:
            if isinstance(member, int):
                if member >= starts[-1]:
                    raise ValueError(
                        f"A cut set names component {member}, but they run from 0 to {starts[-1] - 1}."
                    )
                return member
            part = (self.names or ()).index(member)
            if sizes[part] != 1:
                raise ValueError(
                    f"{member!r} is {sizes[part]} components: number them, or wrap it in series or parallel."
                )
            return starts[part]

        return [[place(member) for member in own] for own in self.sets or ()]

    def cuts(self, counts: Sequence[int]) -> Cuts | None:
        """The minimal cut sets as places in `margins`, given each leaf's number of components; None if too many."""
        starts = np.cumsum([0, *counts]).tolist()
        sets = self._expand(itertools.starmap(range, itertools.pairwise(starts)))
        return None if sets is None else tuple(tuple(sorted(own)) for own in sets)

    def _expand(self, ranges: Iterator[range]) -> list[frozenset[int]] | None:
        groups: list[list[Any]] = [
            [part._expand(ranges)]
            if isinstance(part, StructureFunction)
            else [[frozenset([i])] for i in next(ranges)]
            for part in self.parts
        ]
        events = list(itertools.chain(*groups))
        needed = self._needed(len(events))
        if None in events or (
            self.sets is None and needed > 1 and math.comb(len(events), needed) > MOST_CUT_SETS
        ):
            return None
        ways: Cuts = self._members(list(map(len, groups))) or list(
            itertools.combinations(range(len(events)), needed)
        )
        if sum(math.prod(len(events[i]) for i in way) for way in ways) > max(
            MOST_CUT_SETS, len(ways)
        ) and any(len(way) > 1 for way in ways):
            return None
        sets = [
            frozenset().union(*choice)
            for way in ways
            for choice in itertools.product(*(events[i] for i in way))
        ]
        if self.sets is None:  # components are not shared between parts, so these are minimal already
            return sets
        return [own for own in dict.fromkeys(sets) if not any(other < own for other in sets)]


def _kth_least(values: Array, k: int) -> Array:
    """By counting where there are few values, because XLA sorts one sample at a time on a CPU."""
    if values.size > 128:
        return jnp.sort(values)[k - 1]
    below = (values[:, None] < values) & ~np.eye(values.size, dtype=bool)
    return jnp.where(below.sum(axis=0, dtype=jnp.int32) < k, values, -jnp.inf).max()
