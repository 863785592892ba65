"""A model in easier coordinates: some sites integrated out, and some in non-centred form."""

import dataclasses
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
from jaxrs.interop.groups import newton, structure
from jaxrs.interop.groups.marginal import Check, Groups
from jaxrs.interop.groups.summands import summands
from jaxrs.interop.models.enumeration import LeftOut
from jaxrs.interop.models.flat import FlatModel
from jaxrs.interop.models.joint import Sites
from jaxrs.result import Result
from jaxrs.result.completion import Completion
from jaxrs.runtime.closure import Closure, compiled_call
from jaxrs.runtime.placement import gathered

_MAX_ERROR = 0.02  # of the quadrature, in the log density of the shared sites
_CHECKED = 2 * structure.PAIRS  # draws at which the groups are checked


def reader_of(flat: FlatModel) -> structure.Reader:
    """For the terms of a model's log density, once its enumerated sites are summed out."""
    like = jax.eval_shape(flat.inputs, flat.like)
    terms = Closure.of(lambda inputs: summands(flat.left_out.log_density, inputs), like)
    return structure.Reader(without_gradient(terms.pruned()), [flat.joint.latents[n] for n in like])


class Reduced:
    """Its density has no derivative by the data. That comes from the whole model.

    Attributes:
        flat: the sites that are left to sample.
        finer: once `finished` has found the rule too coarse, the level of one that will do.
    """

    def __init__(
        self,
        whole: FlatModel,
        reader: structure.Reader,
        blocks: tuple[structure.Block, ...],
        non_centred: set[str],
        level: int,
    ) -> None:
        self.whole, self.non_centred, self._reader, moved = whole, non_centred, reader, whole
        if non_centred:
            latents = whole.joint.latents | {
                name: dataclasses.replace(whole.joint.latents[name], non_centred=True)
                for name in non_centred
            }
            joint = whole.joint._replace(latents=latents)
            moved = FlatModel(joint, LeftOut(joint, whole.left_out.ignores_marks))
            self._reader = reader_of(moved) if blocks else reader
        self.integrated, self.finer = tuple(block.name for block in blocks), 0
        self.flat = moved.without(self.integrated)
        self._groups = Groups.of(self._reader, blocks, level) if blocks else None

    def refine(self) -> None:
        """Take the `finer` rule. That compiles nothing new."""
        assert self._groups is not None
        self._groups, self.finer = self._groups.replace(level=np.int32(self.finer)), 0

    def log_density(self, point: Any, *_: Any) -> Array:
        if self._groups is None:
            return without_gradient(Closure.of(self.flat.log_density, point))(point)
        return self.flat.guarded(point, self._groups.log_density(self.flat.inputs(point)))

    def finished(self, key: Array, result: Result, target: Target) -> Result:
        """The result with draws of the whole model, which is `target`. It may now have failed."""
        sampler, groups, draws = result.sampler, self._groups, without_gradient(result._draws)
        check = Check(np.int32(0), np.zeros((), sampler.target.dtype), np.int32(0))
        if groups is not None:
            # If the run made no draws, a poor rule may be why. Its main mode then stands in.
            peak = Space.of(sampler.target).chart.values(gathered(sampler.modes.kept.peaks)[:1])
            check = compiled_call(self._checked, (calls.seed_for(key, 2), groups, draws, peak))
            coarse, usable = check.level > groups.level, check.error <= _MAX_ERROR
            result = _failed(result, coarse | ~usable, Status.POOR_QUADRATURE)
            if not is_traced(check) and coarse & usable:
                self.finer = int(check.level)
                return result
        like = self.flat.like, np.zeros(2, np.uint32), check.draw_level
        completion = Completion(
            one=without_gradient(Closure.of(self._completed, like).pruned()),
            level=check.draw_level,
            error=check.error,
            target=target,
            integrated=self.integrated,
        )
        result = calls.completed(key, result, completion)
        if groups is None or not len(is_blank(draws)):
            return result
        pairs = compiled_call(self._pairs, (draws, result._view.whole))  # type: ignore[union-attr]
        return _failed(result, groups.are_tied(self._reader, pairs), Status.TIED_GROUPS)

    def _checked(self, inputs: tuple[Array, Groups, Any, Any]) -> Check:
        seed, groups, draws, peak = inputs
        count, valid = len(is_blank(draws)), (~is_blank(draws)).sum()
        index = jnp.where(valid > 0, np.arange(_CHECKED) % jnp.maximum(valid, 1), count)
        rows = jax.tree.map(lambda *both: jnp.concatenate(both)[index], draws, peak)
        # An error of e in the log density moves a mean by up to e standard deviations.
        share = 1 / max(count, 1)
        tolerances = np.clip(share**0.5 / 2, 2e-3, 0.01), np.clip(share, 1e-4, 1e-3)
        seeds = random_words(seed, 0, (_CHECKED, 2))
        return groups.checked(jax.vmap(self.flat.inputs)(rows), seeds, *tolerances)

    def _pairs(self, both: tuple[Any, Any]) -> tuple[Sites, Sites]:
        """Two rows of draws of all the sites, in the coordinates that the groups' terms take."""
        index = np.arange(_CHECKED) % len(is_blank(both[0]))
        draws, whole = jax.tree.map(lambda x: x[index], both)
        rows = jax.vmap(self.whole.inputs)(whole) | jax.vmap(self.flat.inputs)(draws)
        return {n: x[::2] for n, x in rows.items()}, {n: x[1::2] for n, x in rows.items()}

    def _completed(self, row: tuple[Any, Array, Array]) -> tuple[Array, Any]:
        point, seed, level = row
        inputs, narrow = self.flat.inputs(point), jnp.zeros((), bool)
        if self._groups is not None:
            drawn, floats = self._groups.drawn(inputs, seed, level)
            inputs, narrow = inputs | drawn, floats < 4 * newton.MIN_FLOATS
        if self.non_centred:
            trace = self.flat.joint.run(inputs).trace
            written = self.whole.joint.inputs_at({name: trace[name]["value"] for name in inputs})
            inputs |= {name: written[name] for name in self.non_centred}
        return self.whole.vector(inputs), narrow


def _failed(result: Result, when: Any, status: Status) -> Result:
    """This overrides a spent budget too, whose draws would still be handed out."""
    old = result.sampler.status
    new = jnp.where(when & (old <= int(Status.MAX_EVALS)), int(status), old)
    return result._judged(result.sampler.replace(status=new))
