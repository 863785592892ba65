"""Find a model's groups, and the group that each term of its log density depends on.

Each latent scalar is given an integer label. For each bit of the labels, the scalars that have the
bit set are perturbed, and then those that do not. A term that depends on a single label changes in
exactly one of the two cases for each bit, which gives that label in binary. The number of
evaluations thus grows only with the log of the number of groups. This needs no derivatives, and no
knowledge of how the model indexes its sites.
"""

import collections
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrs.core.pytree import is_traced
from jaxrs.interop.models.joint import Sites
from jaxrs.interop.models.sites import Latent
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.jit import jit

MAX_WIDTH = 3  # The most scalars in a group.
NONE, MANY = -1, -2  # The labels for a term that depends on no label, and on more than one.
# Each column is for one pair of test points. The rows are the scale of the first point, and the
# scale of the second point's offset from it.
_SCALES = np.array([[0.3, 0.3, 1, 1, 1, 1, 3, 3], [1, 1, 1, 3, 3, 10, 30, 30]])
PAIRS = _SCALES.shape[1]


class Block(NamedTuple):
    """The position of one site in the array z of all the groups, of shape `(width, groups)`.

    Attributes:
        name: the site's name.
        shape: the shape of its input.
        inner: its axes that lie within a group. The other axes, `outer`, index the groups.
        row, column: the first row and column of z that it occupies.
    """

    name: str
    shape: tuple[int, ...]
    inner: tuple[int, ...]
    row: int = 0
    column: int = 0

    @property
    def outer(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.inner)

    @property
    def width(self) -> int:
        return math.prod(self.shape[axis] for axis in self.inner)

    @property
    def groups(self) -> int:
        return math.prod(self.shape) // self.width

    def taken(self, z: Any) -> Any:
        """Extract the site's array from z."""
        own = z[self.row : self.row + self.width, self.column : self.column + self.groups]
        order = self.inner + self.outer
        return own.reshape([self.shape[axis] for axis in order]).transpose(np.argsort(order))


def _labels_read(terms: Closure, pairs: tuple[Sites, Sites], labels: Sites, bits: int) -> Array:
    """Return, for each term, the single label that it depends on, or `NONE` or `MANY`.

    Args:
        terms: maps the sites' inputs to a list of vectors, whose entries are the terms.
        pairs: two batches of `PAIRS` points. A scalar is perturbed by taking its value from the
            second batch instead of the first.
        labels: the label of each scalar of each site, or `NONE` for one that is not perturbed.
        bits: the number of bits in a label.
    """

    def evaluate(iteration: Array) -> Array:
        pair, move = divmod(iteration, 2 * bits + 1)
        point = {
            name: jnp.where(
                (own >= 0) & (move < 2 * bits) & (own >> move // 2 & 1 == move % 2),
                pairs[1][name][pair],
                pairs[0][name][pair],
            )
            for name, own in labels.items()
        }
        return jnp.concatenate(terms(point))

    def spelled(changed: Array) -> Array:
        changed = changed.any(0).reshape(bits, 2, -1)
        label = (changed[:, 1] << jnp.arange(bits)[:, None]).sum(0, dtype=jnp.int32)
        return jnp.where(changed.all(1).any(0), MANY, jnp.where(changed.any((0, 1)), label, NONE))

    # One loop computes every value, so a term whose inputs are unchanged is bitwise identical.
    values = lax.map(evaluate, np.arange(PAIRS * (2 * bits + 1), dtype=np.int32))
    moved, constant = jnp.split(values.reshape(PAIRS, 2 * bits + 1, -1), [2 * bits], 1)
    finite = spelled((moved != constant) & jnp.isfinite(moved - constant))
    # A hard constraint shows only as a change to or from -inf. But one invalid value can also make
    # a whole sum non-finite, so such changes count only if they point to a single label.
    constraint = spelled(jnp.isfinite(moved) != jnp.isfinite(constant))
    return jnp.where(finite == NONE, jnp.maximum(constraint, NONE), finite)


_compiled = jit(_labels_read, calls=1)


class Reader:
    """A test of which labels a model's terms depend on, at random points or at given ones."""

    def __init__(self, terms: Closure, sites: dict[str, Latent]) -> None:
        self.terms = terms
        self.sites = sites
        rng = np.random.default_rng(0)
        self._bits = max(sum(site.size for site in sites.values()).bit_length(), 1)
        self._pairs: tuple[dict, dict] = {}, {}
        for name, site in sites.items():
            shape = (PAIRS, *site.shape)
            dtype = jnp.result_type(int if site.discrete else float)
            first = (rng.normal(size=shape).T * _SCALES[0]).T
            second = first + (rng.uniform(-1, 1, shape).T * _SCALES[1]).T
            if site.discrete:
                ends = [None if is_traced(end) else end for end in site.ends]
                first = second = np.clip(np.abs(first).round(), *ends)
            for rows, x in zip(self._pairs, (first, second), strict=True):
                rows[name] = x.astype(dtype)

    def read(self, labels: dict[str, np.ndarray], terms: Any = None, pairs: Any = None) -> Any:
        """Call `_labels_read`. Masked entries and sites without labels are not perturbed."""
        every = {}
        for name, site in self.sites.items():
            every[name] = np.full(site.shape, labels.get(name, NONE), np.int32)
            if site.kept is not None:
                every[name][~site.kept] = NONE
        operands = terms or self.terms, pairs or self._pairs, every, self._bits
        if is_traced(operands):
            return _compiled(*operands)
        # The answer determines shapes, so it must be concrete even inside the user's jit.
        with jax.core.eval_context():
            return np.asarray(_compiled(*operands))


def find_groups(reader: Reader) -> tuple[Block, ...]:
    """Return the blocks of the grouping that covers the most scalars, or () if there is none.

    All its sites have the same number of groups, and z must have at least three columns.
    """
    # Traced data have no values yet, so placeholders are used to find the structure.
    # `Groups.are_tied` checks it after the run.
    terms = jax.tree.map(functools.partial(_stand_in, np.random.default_rng(0)), reader.terms)
    by_count = collections.defaultdict(list)
    for site in reader.sites.values():
        for block, owners in () if site.discrete else _groupings(site, reader, terms):
            by_count[block.groups].append((block, owners))

    def merit(blocks: tuple[Block, ...]) -> tuple[int, int]:
        return sum(math.prod(block.shape) for block in blocks), -extent(blocks)[0]

    found = map(_combined, by_count.values())
    return max((blocks for blocks in found if extent(blocks)[1] > 2), key=merit, default=())


def extent(blocks: tuple[Block, ...]) -> tuple[int, int]:
    """Return the shape of z, `(width, groups)`."""
    return max(b.row + b.width for b in blocks), max(b.column + b.groups for b in blocks)


def _stand_in(rng: np.random.Generator, leaf: Any) -> Any:
    """Replace a traced leaf by values that are valid as a scale, count, probability or index."""
    if not is_traced(leaf):
        return leaf
    other = 0.5 if jnp.issubdtype(leaf.dtype, jnp.floating) else 0
    ones = rng.random(leaf.shape) < 0.5
    return np.where(ones | (leaf.size == 1), 1, other).astype(leaf.dtype)


def _groupings(site: Latent, reader: Reader, terms: Closure) -> Iterator[tuple[Block, np.ndarray]]:
    """Yield each way to split a site into groups, with the group that each term then depends on."""
    indices: Any = np.indices(site.shape) if site.shape else [np.int32(0)]
    read = [reader.read({site.name: index}, terms) for index in indices]
    tied = tuple(axis for axis, labels in enumerate(read) if (labels == MANY).any())
    more = (tuple(sorted({*tied, axis})) for axis in range(len(site.shape)))
    for inner in dict.fromkeys([tied, *more]):
        if (block := Block(site.name, site.shape, inner)).width <= MAX_WIDTH:
            group = np.zeros_like(read[0])
            for axis in block.outer:
                group = group * site.shape[axis] + read[axis]
            yield block, np.where(read[0] == NONE, NONE, group)


def _combined(options: list[tuple[Block, np.ndarray]]) -> tuple[Block, ...]:
    """Choose among sites with equally many groups, and lay the chosen ones out in z.

    Sites that share a term must share their groups. They are added greedily, as long as no group
    becomes wider than `MAX_WIDTH`.
    """
    owners = np.full_like(options[0][1], NONE)
    # Sites that share their groups form a cluster. Each term depends on at most one cluster.
    clusters = owners.copy()
    members: dict[int, list[Block]] = {}
    # Many terms depend on a shared scalar, so it is ranked after the sites that belong to one
    # group.
    ranked = sorted(options, key=lambda option: ((option[1] != NONE).sum(), -option[0].width))
    for cluster, (block, own) in enumerate(ranked):
        shared = (own != NONE) & (owners != NONE)
        near = np.unique(clusters[shared])
        joined = [other for index in near for other in members[index]]
        fits = block.width + sum(other.width for other in joined) <= MAX_WIDTH
        new = all(other.name != block.name for blocks in members.values() for other in blocks)
        if fits and new and (own == owners)[shared].all():
            members = {i: blocks for i, blocks in members.items() if i not in near}
            members[cluster] = [*joined, block]
            clusters[np.isin(clusters, near) | (own != NONE)] = cluster
            owners = np.maximum(owners, own)

    placed = []
    for index, blocks in enumerate(members.values()):
        row = 0
        for block in blocks:
            placed.append(block._replace(row=row, column=index * block.groups))
            row += block.width
    return tuple(placed)
