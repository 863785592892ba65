"""Sum discrete variables out of a product of factors, and draw them afterwards.

A factor is stored as a table of log values with named axes. Variables in a plate are summed out row
by row, starting with the most deeply nested plates. Those that a scan carries from step to step are
summed out by the forward algorithm. They are then drawn in the reverse order.

Reference: Obermeyer et al., "Tensor Variable Elimination for Plated Factor Graphs", 2019.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

MOST_CELLS = 2**12  # The most joint values in the table of one row.

# The name of a plate or a scan, or `(variable, lag)` for a variable's value `lag` steps earlier.
Axis = str | tuple[str, int]


class Variable(NamedTuple):
    """An enumerated site.

    Attributes:
        name: the site's name.
        size: the number of values that each entry can take.
        plates: the names of its plates, and of its scan if it is in one.
        scan: the name of that scan's axis, or None.
        lags: the number of later steps that may depend on it.
    """

    name: str
    size: int
    plates: frozenset[str]
    scan: str | None
    lags: int


# Variables that are summed out together: a single one, or all that a scan carries in the same
# plates.
Group = tuple[Variable, ...]


class TiedError(Exception):
    """Some variables cannot be summed out. The exception's arguments are their names."""


class Table(NamedTuple):
    """An array with a label for each axis."""

    axes: tuple[Axis, ...]
    values: Array

    def on(self, axes: Sequence[Axis]) -> Array:
        """Return the values arranged along `axes`, with length 1 on those that the table lacks."""
        order = [self.axes.index(axis) for axis in axes if axis in self.axes]
        new = [i for i, axis in enumerate(axes) if axis not in self.axes]
        return jnp.expand_dims(self.values.transpose(order), new)

    def without(self, gone: Iterable[Axis], reduce: Any = jnp.sum) -> "Table":
        """Return the table with the axes in `gone` removed by `reduce`."""
        places = tuple(self.axes.index(axis) for axis in gone)
        rest = tuple(axis for i, axis in enumerate(self.axes) if i not in places)
        return Table(rest, reduce(self.values, places)) if places else self

    @property
    def plates(self) -> list[str]:
        return [axis for axis in self.axes if isinstance(axis, str)]

    def at(self, chosen: dict[Axis, "Table"]) -> "Table":
        """Index the table at the chosen values of variables, which removes their axes."""
        table = self
        for axis in filter(chosen.__contains__, self.axes):
            place = table.axes.index(axis)
            index = chosen[axis].on(table.axes)
            picked = jnp.take_along_axis(table.values, index, place)
            table = Table(table.axes, picked).without([axis], jnp.squeeze)
        return table


def choice(variable: Variable, index: Table) -> dict[Axis, Table]:
    """Return a variable's chosen indices at each lag, in the form that `Table.at` takes.

    The lagged indices wrap around the end of the scan, but no step depends on those values.
    """
    time = index.axes.index(variable.scan) if variable.scan else None
    return {
        (variable.name, lag): Table(index.axes, jnp.roll(index.values, lag, time)) if lag else index
        for lag in range(variable.lags + 1)
    }


def plan(
    variables: Sequence[Variable], scopes: list[tuple[set[Variable], set[str]]]
) -> list[Group]:
    """Choose an order of elimination, or raise `TiedError` for variables that have none.

    `scopes` has the variables and the plates of each factor.
    """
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
            or math.prod(v.size ** (v.lags + 1) for v in near(group)) > MOST_CELLS
        ):
            raise TiedError(*(v.name for v in group))
        scopes = [scope for scope in scopes if scope[0].isdisjoint(group)] + [(others, set(room))]
        left = [v for v in left if v not in group]
        order.append(group)
    return order


def summed(order: list[Group], factors: dict[str, Table]) -> tuple[Array, list[Table]]:
    """Sum out the groups in order. Return the log of the total, and each group's joint table.

    A group's joint table is the product of the factors that it was summed out of.
    """
    tables = list(factors.values())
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
    """Make one exact joint draw of all the variables, from the joint tables of `summed`."""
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
    """A group of variables in a scan, treated as the state of one Markov chain.

    A window is the states of the last `lags` steps, encoded as one integer. `steps` holds the log
    weights of the transitions, with shape `(length, windows, states, *batch)`.
    """

    def __init__(self, group: Group, joint: Table) -> None:
        self.group = group
        lags = group[0].lags
        self.time = str(group[0].scan)
        self.states = math.prod(v.size for v in group)
        self.windows = self.states**lags
        own = [(v.name, lag) for lag in range(lags, -1, -1) for v in group]
        self.rest = tuple(axis for axis in joint.axes if axis not in (self.time, *own))
        values = joint.on([self.time, *own, *self.rest])
        self.batch = values.shape[1 + len(own) :]
        self.steps = values.reshape(len(values), self.windows, self.states, *self.batch)

    def _forward(self) -> tuple[Array, Array, Array]:
        """Run the forward algorithm.

        Returns the log weights of the last window, the log scale that was removed at each step, and
        each step's log weights before its oldest state was summed out.
        """

        def step(weights: Array, table: Array) -> tuple[Array, Any]:
            both = (weights[:, None] + table).reshape(self.states, self.windows, *self.batch)
            weights = logsumexp(both, 0)
            top = lax.stop_gradient(weights.max(0))
            return weights - top, (top, both)

        # The first steps do not depend on earlier states, so any normalised weights will do.
        start = jnp.full((self.windows, *self.batch), -math.log(self.windows), self.steps.dtype)
        last, (tops, both) = lax.scan(step, start, self.steps)
        return last, tops, both

    def total(self) -> Table:
        """Return the log of the sum over all paths, as a table over the remaining axes."""
        last, tops, _ = self._forward()
        return Table(self.rest, tops.sum(0) + logsumexp(last, 0))

    def drawn(self, key: Array) -> list[Table]:
        """Draw a path by backward sampling, and return a table of indices for each variable."""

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
