"""Sum out a model's enumerated sites by tabulating its terms, and draw them afterwards.

The model is run as it is written, on values of the usual shapes. The rows of a plate do not depend
on each other's values, so one run can try a value in every row at once. Sites that share no term
try their values in the same run too. In a scan, the states repeat with a short period, so that over
all the runs each step sees every combination of recent states.

The runs form a batch with several axes, called slots. Each slot ranges over the values of the
variables that are assigned to it.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from jaxrs.core.arrays import LOG_ZERO, masked
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.interop.models import tables
from jaxrs.interop.models.joint import Joint, Sites, differ, input_of
from jaxrs.interop.models.reading import Reading
from jaxrs.interop.models.running import Record, in_step_order
from jaxrs.interop.models.sites import Axes, Latent, axes_of
from jaxrs.interop.models.tables import MOST_CELLS, Axis, Table, TiedError, Variable

# A row's log likelihood is floored at this many nats below its maximum, so that it is safe to
# divide by the likelihood.
_MAX_DEPTH = 60.0


class LeftOut:
    """The latent sites that the sampler does not draw, which are drawn afterwards given the rest.

    With `ignore_marks`, no site is enumerated.

    Attributes:
        imputed: the names of the latent copies made by `obs_mask` that no other site depends on.
        variables: the marked sites that can be summed out, by name.
        tied: the names of the marked sites that cannot.
        ignores_marks: whether some site is marked for enumeration, but the marks were ignored.
    """

    def __init__(self, joint: Joint, ignore_marks: bool) -> None:
        self._joint, sites = joint, joint.latents.values()
        marked = [site for site in sites if site.marked and not ignore_marks]
        self.ignores_marks = ignore_marks and any(site.marked for site in sites)
        copies = [site for site in sites if site.imputes and site.drawable]
        self._sources, self._axes, carried = self._read([*marked, *copies])
        self.imputed = tuple(
            site.name
            for site in copies
            if all(site.name not in read for n, read in self._sources.items() if n != site.name)
        )
        marked = [site for site in marked if site.name not in self.imputed]
        self.variables = {
            s.name: _variable(s, s.name in carried) for s in marked if _is_enumerable(s)
        }
        while True:
            try:
                self._order = self._planned()
                self._slots = self._assign_slots()
                break
            except TiedError as error:
                self.variables = {n: v for n, v in self.variables.items() if n not in error.args}
        self.tied = [site.name for site in marked if site.name not in self.variables]

    @property
    def names(self) -> set[str]:
        return {*self.imputed, *self.variables}

    def _read(self, sites: list[Latent]) -> tuple[dict[str, set[str]], dict[str, Axes], set[str]]:
        """Find how the model's terms depend on `sites`.

        Returns the sites that each term depends on, the axes of each term, and the sites that a
        scan carries from one step to the next.
        """
        axes: dict[str, Axes] = {}

        def everything(inputs: Sites) -> dict[Any, Any]:
            terms, record = self._joint.terms(inputs)
            axes.update({name: axes_of(record, name, jnp.shape(x)) for name, x in terms.items()})
            return {("term", name): term for name, term in terms.items()} | {
                ("scan", axis): carried for axis, carried in record.carried.items()
            }

        if not sites:
            return {}, axes, set()
        like = jax.eval_shape(lambda: {s.name: input_of(s, {}) for s in sites})
        reading = Reading(everything, like)
        carried = {
            s.name for s in sites if s.scan and s.name in reading.sources(("scan", s.scan.axis))
        }
        return {name: reading.sources(("term", name)) for name in axes}, axes, carried

    @property
    def _scopes(self) -> dict[str, list[Variable]]:
        """The variables that each term depends on, for the terms that depend on any."""
        scopes = {
            name: [v for v in self.variables.values() if v.name in {name, *read}]
            for name, read in self._sources.items()
            if name not in self.imputed
        }
        return {name: scope for name, scope in scopes.items() if scope}

    def _planned(self) -> list[tables.Group]:
        scopes = [(set(held), set(filter(None, self._axes[n]))) for n, held in self._scopes.items()]
        return tables.plan(list(self.variables.values()), scopes)

    def _assign_slots(self) -> dict[str, list[int]]:
        """Assign slots to each variable, one for each phase of its period, by greedy colouring.

        Variables that share a term get different slots. Raises `TiedError` if too many runs would
        be needed.
        """
        slots: dict[str, list[int]] = {}
        scopes = self._scopes.values()
        for v in self.variables.values():
            near = {other.name for scope in scopes if v in scope for other in scope}
            taken = {slot for name in near for slot in slots.get(name, ())}
            free = (slot for slot in itertools.count() if slot not in taken)
            slots[v.name] = list(itertools.islice(free, v.lags + 1))
            if math.prod(self._sizes(slots)) > MOST_CELLS:
                raise TiedError(v.name)
        return slots

    def _sizes(self, slots: dict[str, list[int]]) -> list[int]:
        """Return the length of each slot, which is the largest size among its variables."""
        count = len({slot for own in slots.values() for slot in own})
        return [
            max(self.variables[name].size for name in slots if slot in slots[name])
            for slot in range(count)
        ]

    def _values(self, indices: dict[str, Table]) -> Sites:
        """Convert tables of zero-based indices, with any scan in step order, to site values."""
        values = {}
        for name, index in indices.items():
            site = self._joint.latents[name]
            whole = jnp.broadcast_to(index.on(site.axes), site.shape)  # type: ignore[arg-type]
            values[name] = in_step_order(site.scan, whole).astype(int) + int(np.min(site.ends[0]))
        return values

    def _pointwise(self, record: Record, name: str, term: Array) -> Array:
        """Put a term in step order, sum its axes outside plates and scans, and floor it."""
        loose = [i for i, axis in enumerate(self._axes[name]) if axis is None]
        term = in_step_order(record.scans.get(name), term).sum(loose)
        return jnp.where(term > LOG_ZERO, term, LOG_ZERO)

    def _tabulated(self, inputs: Sites) -> tuple[dict[str, Table], Array]:
        """Return a table for each term that has variables, and the sum of the other terms."""
        scopes, sizes = self._scopes, self._sizes(self._slots)

        def run(*digits: Array) -> tuple[Sites, Array]:
            indices = {}
            for name, v in self.variables.items():
                cycle = jnp.minimum(jnp.stack([digits[i] for i in self._slots[name]]), v.size - 1)
                steps = np.arange(self._joint.latents[name].shape[0]) if v.lags else np.int32(0)
                indices[name] = Table((str(v.scan),) * bool(v.lags), cycle[steps % len(cycle)])
            terms, record = self._joint.terms(inputs | self._values(indices))
            rest = [x.sum() for n, x in terms.items() if n not in scopes and n not in self.imputed]
            pointwise = {n: self._pointwise(record, n, terms[n]) for n in scopes}
            return pointwise, sum(rest, jnp.zeros(()))

        batched: Any = run
        for slot in reversed(range(len(sizes))):
            batched = jax.vmap(batched, [0 if i == slot else None for i in range(len(sizes))])
        terms, rest = batched(*map(jnp.arange, sizes))
        found = {name: self._table(name, scopes[name], terms[name], len(sizes)) for name in scopes}
        return found, rest[(0,) * len(sizes)]

    def _table(self, name: str, scope: list[Variable], term: Array, count: int) -> Table:
        """Convert one term's values over the `count` slots to a table over its own variables."""
        owners = {slot: (v, i) for v in scope for i, slot in enumerate(self._slots[v.name])}
        term = term[tuple(slice(owners[s][0].size) if s in owners else 0 for s in range(count))]
        plates = tuple(filter(None, self._axes[name]))

        def at_phase(phase: int) -> Table:
            """Label each slot with the variable and lag that it holds at this phase."""
            pairs = (owners[slot] for slot in sorted(owners))
            return Table((*((v.name, (phase - i) % (v.lags + 1)) for v, i in pairs), *plates), term)

        axes, values = at_phase(0)
        period = max(v.lags for v in scope) + 1
        for phase in range(1, period):
            now = np.arange(term.shape[len(owners)]) % period == phase
            values = jnp.where(Table(plates[:1], now).on(axes), at_phase(phase).on(axes), values)
        return Table(axes, values)

    def log_density(self, inputs: Sites) -> Array:
        """Return the marginal log density of the inputs, with these sites summed or left out."""
        found, rest = self._tabulated(inputs)
        if not found:
            return rest
        total = tables.summed(self._order, found)[0]
        return masked(total > LOG_ZERO / 2, total + rest)

    def drawn(self, inputs: Sites, seed: Array | None) -> tuple[Record, Any]:
        """Draw these sites given the inputs, and return the record of the model's run with them.

        The second result is the log probability of the draws, whose gradient is their score.
        """
        if seed is None:
            return self._joint.run(inputs), 0.0
        first, second = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"))
        score: Any = 0.0
        if self.variables:
            found = self._tabulated(inputs)[0]
            total, joints = tables.summed(self._order, found)
            # The score accounts for how the draw depends on the tables. If they kept their
            # gradient, the draw's jumps would be mistaken for discontinuities that move.
            chosen = tables.drawn(first, self._order, without_gradient(joints))
            score = sum(table.at(chosen).values.sum() for table in found.values()) - total
            inputs = inputs | self._values({name: chosen[name, 0] for name in self.variables})
        record = self._joint.run(inputs, self.imputed, second)
        return record, score + sum(jnp.sum(record.side_result(name)) for name in self.imputed)

    def left_one_out(self, inputs: Sites, names: list[str], record: Record) -> Sites:
        """Return each row's log density given all other data, for the sites that use variables.

        Only the sites in `names` are considered. That density is the reciprocal of the posterior
        mean of the reciprocal of the row's likelihood.
        """
        found = self._tabulated(inputs)[0] if self.variables else {}
        results = {}
        for name in filter(found.__contains__, names):
            axes, values = found[name]
            own = tuple(range(len(axes) - len(found[name].plates)))
            values = jnp.maximum(values, values.max(own, keepdims=True) - _MAX_DEPTH)

            def log_sum(values: Array, name: str = name, axes: Any = axes) -> Array:
                return tables.summed(self._order, found | {name: Table(axes, values)})[0]

            rows = -logsumexp(jnp.log(jax.grad(log_sum)(values)) - values, own)
            results[name] = in_step_order(
                record.scans.get(name), jnp.where(values.any(own), rows, 0)
            )
        return results

    def trial(self, inputs: Sites, key: Array) -> tuple[Sites, Array]:
        """Compare the tables with a direct run of the model, at random values of the variables.

        Returns the inputs with those values added, and whether any table disagrees with the run.
        """
        indices = {}
        chosen: dict[Axis, Table] = {}
        for number, v in enumerate(self.variables.values()):
            site = self._joint.latents[v.name]
            sizes = list(itertools.compress(site.shape, site.axes))
            index = jax.random.randint(jax.random.fold_in(key, number), sizes, 0, v.size)
            indices[v.name] = Table(tuple(filter(None, site.axes)), index)
            chosen |= tables.choice(v, indices[v.name])
        whole = inputs | self._values(indices)
        wrong = jnp.asarray(False)
        if self.variables:
            terms, record = self._joint.terms(whole)
            for name, table in self._tabulated(inputs)[0].items():
                wrong |= differ(table.at(chosen).values, self._pointwise(record, name, terms[name]))
        return whole, wrong


def _is_enumerable(site: Latent) -> bool:
    """Return whether each entry is in its own row, and has a small range that is known now."""
    known = all(end is not None and not is_traced(end) for end in site.ends)
    plated = len(site.axes) == len(site.shape) and all(
        axis or size == 1 for axis, size in zip(site.axes, site.shape, strict=True)
    )
    return known and plated and np.max(site.ends[1]) - np.min(site.ends[0]) < MOST_CELLS


def _variable(site: Latent, carried: bool) -> Variable:
    return Variable(
        name=site.name,
        size=int(np.max(site.ends[1]) - np.min(site.ends[0])) + 1,
        plates=frozenset(filter(None, site.axes)),
        scan=site.scan.axis if site.scan else None,
        lags=max(site.scan.history, 1) if site.scan and carried else 0,
    )
