"""Sum discrete variables out of a product of factors, and draw them afterwards.

Variables in a plate are summed row by row, the deepest plates first, and those that a scan carries
from step to step by the forward algorithm. Drawing undoes the sums in reverse.

Reference: Obermeyer et al., "Tensor Variable Elimination for Plated Factor Graphs", 2019.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

MOST_CELLS = 2**12  # in the table of one row

Axis = str | tuple[str, int]  # a plate or a scan; or a variable, so many steps ago


class Variable(NamedTuple):
    name: str
    size: int
    plates: frozenset[str]  # with its scan, if it is in one
    scan: str | None
    lags: int  # how many later steps may read it

    @property
    def cells(self) -> int:
        return self.size ** (self.lags + 1)


Group = tuple[Variable, ...]  # one variable, or all that a scan carries in the same plates


class TiedError(Exception):
    """Its arguments name variables that cannot be summed out."""


class Table(NamedTuple):
    axes: tuple[Axis, ...]
    values: Array

    def on(self, axes: Sequence[Axis]) -> Array:
        """The values along these axes, with length 1 on those that the table lacks."""
        order = [self.axes.index(axis) for axis in axes if axis in self.axes]
        new = [i for i, axis in enumerate(axes) if axis not in self.axes]
        return jnp.expand_dims(self.values.transpose(order), new)

    def without(self, gone: Iterable[Axis], reduce: Any = jnp.sum) -> "Table":
        places = tuple(self.axes.index(axis) for axis in gone)
        rest = tuple(axis for i, axis in enumerate(self.axes) if i not in places)
        return Table(rest, reduce(self.values, places)) if places else self

    @property
    def plates(self) -> list[str]:
        return [axis for axis in self.axes if isinstance(axis, str)]

    def at(self, chosen: dict[Axis, "Table"]) -> "Table":
        """With the variables that are chosen filled in."""
        table = self
        for axis in filter(chosen.__contains__, self.axes):
            place, index = table.axes.index(axis), chosen[axis].on(table.axes)
            picked = jnp.take_along_axis(table.values, index, place)
            table = Table(table.axes, picked).without([axis], jnp.squeeze)
        return table


def choice(variable: Variable, index: Table) -> dict[Axis, Table]:
    """What each step sees of a variable. No step reads the values that roll round the end."""
    time = index.axes.index(variable.scan) if variable.scan else None
    return {
        (variable.name, lag): Table(index.axes, jnp.roll(index.values, lag, time)) if lag else index
        for lag in range(variable.lags + 1)
    }


def plan(
    variables: Sequence[Variable], scopes: list[tuple[set[Variable], set[str]]]
) -> list[Group]:
    """An order of summing, for factors that have these variables and plates."""
    left, order = list(variables), []

    def near(group: Iterable[Variable]) -> set[Variable]:
        return set(group).union(*(held for held, _ in scopes if not held.isdisjoint(group)))

    while left:
        first = min(left, key=lambda v: (-len(v.plates), v.lags, len(near([v]))))
        chain = [v for v in left if v.lags and v.plates == first.plates]
        group = tuple(chain) if first.lags else (first,)
        room = first.plates - {first.scan} if first.lags else first.plates
        others = near(group).difference(group)
        if (
            any(not held.isdisjoint(group) and not first.plates <= own for held, own in scopes)
            or any(not other.plates <= room for other in others)
            or math.prod(v.cells for v in near(group)) > MOST_CELLS
        ):
            raise TiedError(*(v.name for v in group))
        scopes = [scope for scope in scopes if scope[0].isdisjoint(group)] + [(others, set(room))]
        left = [v for v in left if v not in group]
        order.append(group)
    return order


def summed(order: list[Group], tables: list[Table]) -> tuple[Array, list[Table]]:
    """The log of the whole sum, and the table that each group was summed out of."""
    joints = []
    for group in order:
        own, first = {(v.name, 0) for v in group}, group[0]
        near = [table for table in tables if own.intersection(table.axes)]
        tables = [table for table in tables if not own.intersection(table.axes)]
        near = [table.without([p for p in table.plates if p not in first.plates]) for table in near]
        every = dict.fromkeys(axis for table in near for axis in table.axes)
        axes = tuple(sorted(every, key=lambda axis: isinstance(axis, str)))
        joint = Table(axes, sum(table.on(axes) for table in near))  # type: ignore[arg-type]
        joints.append(joint)
        tables.append(_Chain(group, joint).total() if first.lags else joint.without(own, logsumexp))
    return sum(table.values.sum() for table in tables), joints  # type: ignore[return-value]


def drawn(key: Array, order: list[Group], joints: list[Table]) -> dict[Axis, Table]:
    """One exact draw of all the variables."""
    chosen: dict[Axis, Table] = {}
    steps = zip(order, joints, jax.random.split(key, len(order)), strict=True)
    for group, joint, own in reversed(list(steps)):
        table, first = joint.at(chosen), group[0]
        if first.lags:
            indices = _Chain(group, table).drawn(own)
        else:
            index = jax.random.categorical(own, table.on([(first.name, 0), *table.plates]), 0)
            indices = [Table(tuple(table.plates), index)]
        for variable, index_table in zip(group, indices, strict=True):
            chosen |= choice(variable, index_table)
    return chosen


class _Chain:
    """A group as one state. A window is the states of the last `lags` steps, as one number."""

    def __init__(self, group: Group, joint: Table) -> None:
        self.group, lags, self.time = group, group[0].lags, str(group[0].scan)
        self.states = math.prod(v.size for v in group)
        self.windows = self.states**lags
        own = [(v.name, lag) for lag in range(lags, -1, -1) for v in group]
        self.rest = tuple(axis for axis in joint.axes if axis not in (self.time, *own))
        values = joint.on([self.time, *own, *self.rest])
        self.batch = values.shape[1 + len(own) :]
        self.steps = values.reshape(len(values), self.windows, self.states, *self.batch)

    def _forward(self) -> tuple[Array, Array, Array]:
        """The last window's log weights; and by step, their scale and those before the sum."""

        def step(weights: Array, table: Array) -> tuple[Array, Any]:
            both = (weights[:, None] + table).reshape(self.states, self.windows, *self.batch)
            weights = logsumexp(both, 0)
            top = lax.stop_gradient(weights.max(0))
            return weights - top, (top, both)

        # The first steps do not read the states before them, so any weights that sum to 1 do.
        start = jnp.full((self.windows, *self.batch), -math.log(self.windows), self.steps.dtype)
        last, (tops, both) = lax.scan(step, start, self.steps)
        return last, tops, both

    def total(self) -> Table:
        last, tops, _ = self._forward()
        return Table(self.rest, tops.sum(0) + logsumexp(last, 0))

    def drawn(self, key: Array) -> list[Table]:
        def step(window: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            weights = jnp.take_along_axis(row[1], window[None, None], 1)[:, 0]
            oldest = jax.random.categorical(row[0], weights, 0)
            return (oldest * self.windows + window) // self.states, window % self.states

        last, _, both = self._forward()
        keys = jax.random.split(key, len(both) + 1)
        window = jax.random.categorical(keys[0], last, 0)
        states = lax.scan(step, window, (keys[1:], both), reverse=True)[1]
        indices = jnp.unravel_index(states, [v.size for v in self.group])
        return [Table((self.time, *self.rest), index) for index in indices]
