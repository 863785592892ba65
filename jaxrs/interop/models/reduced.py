"""A reduced form of a model, with some sites integrated out or in non-centred form."""

import dataclasses
from collections.abc import Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.api import calls
from jaxrs.core.bits import random_words
from jaxrs.core.pytree import is_traced, without_gradient
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.domains.space import Space, is_blank
from jaxrs.interop.groups import newton, rules, structure
from jaxrs.interop.groups.marginal import Check, Groups
from jaxrs.interop.groups.summands import summands
from jaxrs.interop.models.enumeration import LeftOut
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.joint import Sites
from jaxrs.result import Result
from jaxrs.result.completion import Completion
from jaxrs.runtime.closure import Closure, compiled_call
from jaxrs.runtime.placement import gathered

# The largest acceptable error of the quadrature, in the log density of the shared sites.
_MAX_ERROR = 0.02
_CHECKED = 2 * structure.PAIRS  # The number of draws at which the groups are checked.


def reader_of(flat: FlatModel) -> structure.Reader:
    """Return a `Reader` for the terms of the log density, with enumerated sites summed out."""
    like = jax.eval_shape(flat.inputs, flat.like)
    terms = Closure.of(lambda inputs: summands(flat.left_out.log_density, inputs), like)
    return structure.Reader(
        without_gradient(terms.pruned()), {n: flat.joint.latents[n] for n in like}
    )


class Reduced:
    """A form of a model that is easier to sample, with the means to map its draws back.

    Its density has no derivative by the data. Those derivatives are taken through the whole model.

    Args:
        whole: the model as it is written.
        reader: `reader_of(whole)`.
        blocks: the grouped sites to integrate out, if any.
        non_centred: the names of the sites to sample in non-centred form.
        may_refine: whether a run can be repeated with a finer quadrature rule.

    Attributes:
        flat: the model of the sites that remain to be sampled.
        integrated: the names of the sites that are integrated out.
    """

    def __init__(
        self,
        whole: FlatModel,
        reader: structure.Reader,
        blocks: tuple[structure.Block, ...],
        non_centred: Set[str],
        may_refine: bool,
    ) -> None:
        self.whole = moved = whole
        self.non_centred = non_centred
        if non_centred:
            latents = {
                name: dataclasses.replace(site, non_centred=name in non_centred)
                for name, site in whole.joint.latents.items()
            }
            joint = whole.joint._replace(latents=latents)
            moved = FlatModel(joint, LeftOut(joint, whole.left_out.ignores_marks))
        self.integrated = tuple(block.name for block in blocks)
        self.flat = moved.without(self.integrated)
        self._groups = None
        if blocks:
            self._reader = reader_of(moved) if non_centred else reader
            level = rules.first_level(structure.extent(blocks)[0], may_refine)
            self._groups = Groups.of(self._reader, blocks, level)

    def log_density(self, point: Any, *_: Any) -> Array:
        if self._groups is None:
            return without_gradient(Closure.of(self.flat.log_density, point))(point)
        return self.flat.guarded(point, self._groups.log_density(self.flat.inputs(point)))

    def finished(self, key: Array, result: Result, target: Target) -> tuple[Result, bool]:
        """Check the quadrature, and complete the draws to those of the whole model, `target`.

        The result may now fail with `POOR_QUADRATURE`, `TIED_GROUPS` or `LOW_PRECISION`. If an
        eager run only needs a finer rule, this switches to that rule and leaves the failed result
        uncompleted. The second result says whether it did.
        """
        sampler = result.sampler
        groups = self._groups
        draws = without_gradient(result._draws)
        check = Check(np.int32(0), np.zeros((), sampler.target.dtype), np.int32(0))
        if groups is not None:
            # A poor rule may be the reason that a run made no draws, so it is then checked at the
            # main mode.
            peak = Space.of(sampler.target).chart.values(gathered(sampler.modes.kept.peaks)[:1])
            check = compiled_call(self._checked, (calls.seed_for(key, 2), groups, draws, peak))
            coarse = check.level > groups.level
            usable = check.error <= _MAX_ERROR
            result = _failed(result, coarse | ~usable, Status.POOR_QUADRATURE)
            if not is_traced(check) and coarse & usable:
                # The level is data, so nothing is recompiled.
                self._groups = groups.replace(level=np.int32(check.level))
                return result, True
        like = self.flat.like, np.zeros(2, np.uint32), check.draw_level
        completion = Completion(
            one=without_gradient(Closure.of(self._completed, like).pruned()),
            level=check.draw_level,
            error=check.error,
            target=target,
            integrated=self.integrated,
        )
        result = calls.completed(key, result, completion)
        if groups is not None and len(is_blank(draws)):
            pairs = compiled_call(self._pairs, (draws, result._view.whole))  # type: ignore[union-attr]
            result = _failed(result, groups.are_tied(self._reader, pairs), Status.TIED_GROUPS)
        return result, False

    def _checked(self, inputs: tuple[Array, Groups, Any, Any]) -> Check:
        """Measure the quadrature's error at some valid draws, or at the mode if there are none."""
        seed, groups, draws, peak = inputs
        blank = is_blank(draws)
        count, valid = len(blank), (~blank).sum()
        index = jnp.where(valid > 0, np.arange(_CHECKED) % jnp.maximum(valid, 1), count)
        rows = jax.tree.map(lambda *both: jnp.concatenate(both)[index], draws, peak)
        # An error of e in the log density moves a mean by up to e standard deviations, so the
        # tolerance follows the Monte Carlo error of the run.
        share = 1 / max(count, 1)
        tolerances = np.clip(share**0.5 / 2, 2e-3, 0.01), np.clip(share, 1e-4, 1e-3)
        seeds = random_words(seed, 0, (_CHECKED, 2))
        return groups.checked(jax.vmap(self.flat.inputs)(rows), seeds, *tolerances)

    def _pairs(self, both: tuple[Any, Any]) -> tuple[Sites, Sites]:
        """Return two batches of draws of all sites, in the coordinates of the groups' terms."""
        index = np.arange(_CHECKED) % len(is_blank(both[0]))
        draws, whole = jax.tree.map(lambda x: x[index], both)
        rows = jax.vmap(self.whole.inputs)(whole) | jax.vmap(self.flat.inputs)(draws)
        return {n: x[::2] for n, x in rows.items()}, {n: x[1::2] for n, x in rows.items()}

    def _completed(self, row: tuple[Any, Array, Array]) -> tuple[Array, Any]:
        """Map one `(point, seed, level)` to the whole model's vector. This is `Completion.one`."""
        point, seed, level = row
        inputs = self.flat.inputs(point)
        narrow = jnp.zeros((), bool)
        if self._groups is not None:
            drawn, floats = self._groups.drawn(inputs, seed, level)
            inputs = inputs | drawn
            narrow = floats < 4 * newton.MIN_FLOATS
        if self.non_centred:
            written = self.whole.joint.inputs_at(self.flat.joint.values_at(inputs))
            inputs |= {name: written[name] for name in self.non_centred}
        return self.whole.vector(inputs), narrow


def _failed(result: Result, when: Any, status: Status) -> Result:
    """Fail a result with `status` if `when` holds.

    This also replaces `MAX_EVALS`, because the draws of such a run would be returned as valid.
    """
    old = result.sampler.status
    new = jnp.where(when & (old <= int(Status.MAX_EVALS)), int(status), old)
    return result._with_status_of(result.sampler.replace(status=new))
