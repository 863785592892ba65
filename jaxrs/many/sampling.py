"""Sample one model on many data sets, which the code calls lanes.

1. All of them run one compiled program: by default, ERS at its quick effort.
2. One that fails or is doubtful is run again by itself, from the points where it had trouble.
"""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrs.api import arguments, calls
from jaxrs.compiler import platform
from jaxrs.core.method import Method
from jaxrs.core.pytree import is_traced
from jaxrs.core.status import Status
from jaxrs.core.target import Target
from jaxrs.drawing.output import adoptable
from jaxrs.extras import require
from jaxrs.many import chunks
from jaxrs.many.data import TRACED, LaneData
from jaxrs.methods.ers import ERS
from jaxrs.result import Result, verdicts
from jaxrs.result.verdicts import Notes, Signs
from jaxrs.runtime import placement
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.program import Program
from jaxrs.runtime.settings import usual_settings

# One lane's `args` and a method give its target, and what puts a key's result in the user's terms.
Problem = Callable[[tuple[Any, ...], Method], tuple[Target, Callable[[Array, Result], Result]]]

_FIRST_BUDGET = 50_000, 20  # where lanes wait for the slowest: evaluations, and more for each draw
_BUDGET_GROWTH = 4
_MOST_QUICK = 50_000  # draws; more repay a closer fit, and could outrun the budget without one
_LONG_WORK = 1.5e9  # draws, times the numbers that one evaluation touches


def sample_many(
    key: Array,
    logdensity_fn: Callable[..., Any],
    n: int | float,
    *,
    lower: Any = -np.inf,
    upper: Any = np.inf,
    dim: int | None = None,
    domain: Any = None,
    args: Any = (),
    starts: Any = None,
    method: Method | None = None,
    in_axes: Any = 0,
    max_evals: int | float | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Make `n` independent draws, and find the evidence, for each of many data sets.

    Every array of the result has the data sets on its first axis. Messages call each one a lane.
    A data set that fails raises no error: it has its `status`, and NaN for its draws. One
    `RuntimeWarning` counts those and the `doubtful` ones, and `result.explain(index)` says why. No
    samplers are kept. The call cannot be jitted or differentiated. Arguments are those of `sample`,
    except for these:

    Args:
        in_axes: which axis of each of `args` holds the data sets, or None if they share it, as
            in `jax.vmap`. The domain and `starts` are always shared.
        method: by default each tries `ERS(effort="quick")`, and gets `ERS()` if that fails.
            Any other method is the only one used.
        max_evals: for each data set.
        mesh: share the data sets among these devices. Every process must make the same call.
    """

    def problem(args: tuple[Any, ...], method: Method) -> tuple[Target, Callable]:
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method, domain)
        return target, lambda key, result: result

    data = LaneData(args, in_axes, "args")
    return sample_lanes(key, problem, n, data, method, max_evals, progress, mesh)


@usual_settings()
def sample_lanes(
    key: Array,
    problem: Problem,
    n: Any,
    data: LaneData,
    method: Method | None = None,
    max_evals: Any = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    key, n, method = arguments.as_key(key), arguments.as_num_draws(n), arguments.as_method(method)
    budget, mesh = arguments.as_max_evals(max_evals, n), arguments.as_mesh(mesh, 0)
    if is_traced(key):
        raise TypeError(TRACED)
    effort = getattr(method, "effort", None)
    first = ERS(effort="quick") if effort == "normal" else method
    program, least = _outline(problem, data, first, n)
    # A density on the host keeps its float64 data only in an eager call.
    whole = program.on_host or effort == "thorough" or (first is not method and n > _MOST_QUICK)
    whole |= bool(budget < least)  # only a whole call can refuse a budget unspent
    hard: dict[int, Any] = dict.fromkeys(range(len(data))) if whole else {}

    with placement.beside((key, data.leaves), mesh), _ledger(data, progress) as ledger:
        key = placement.gathered(key, mesh)
        tries = () if whole else _compiled(key, problem, program, n, data, first, budget, mesh)
        for chunk, (result, signs) in tries:
            ledger.enter(chunk, result)
            failed, doubts = result.status != Status.OK, np.stack(_doubts(result, signs))
            final = (result.status == Status.MAX_EVALS) | (first is method)
            again = np.asarray((failed | doubts[1:].any(0)) & ~final)
            ledger.advance(len(chunk) - int(again.sum()))
            for row in np.flatnonzero(failed | doubts.any(0)):
                tried = _rows((result, signs), row)
                if again[row]:
                    hard[int(chunk[row])] = tried
                else:
                    ledger.remark(chunk[row], verdicts.account(*tried))
        for lane, tried in sorted(hard.items()):
            own = jax.random.fold_in(jax.random.fold_in(key, lane), 1)
            result, text = _eager(own, problem, n, data.lane(lane), method, budget, tried)
            ledger.enter(np.int32(lane), _bare(result) if result.sampler else result)
            ledger.remark(lane, text)
            ledger.advance(1)
        return ledger.closed(method, mesh)


def _outline(problem: Problem, data: LaneData, method: Method, n: int) -> tuple[Program, int]:
    """The density's program and the least cost of set-up. This checks the arguments too."""
    found = []

    def trace(own: list[Any]) -> None:
        target = problem(data.args(own), method)[0]
        found.append((target.code.program, method.least_evals(target, method.planned_draws(n))))

    jax.eval_shape(trace, [arguments.as_argument(array[0]) for array in data.own])
    return found[0]


def _doubts(result: Result, signs: Signs) -> list[Any]:
    figures = signs.unfinished, result.mass_above_bound, result.num_draws
    return verdicts.doubts(signs.points[:, 1], *figures)


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


def _compiled(
    key: Array,
    problem: Problem,
    program: Program,
    n: int,
    data: LaneData,
    method: Method,
    budget: np.int32,
    mesh: Mesh | None,
) -> Iterator[tuple[np.ndarray, tuple[Result, Signs]]]:
    """Every lane once, in no fixed order: chunks of their numbers, with results on the host."""
    long = len(data) * max(n, 1000) * program.work > _LONG_WORK
    size = chunks.chunk_size(program, -(-len(data) // (mesh.size if mesh else 1)))
    kind = jax.random.key_impl(key)

    def one_lane(inputs: Any) -> tuple[Result, Signs]:
        (words, limit), lane, own = inputs
        target, finish = problem(data.args(own), method)
        own_key = jax.random.fold_in(jax.random.wrap_key_data(words, impl=kind), lane)
        result = finish(own_key, calls.sampled(own_key, target, method, n, limit))
        return _bare(result), Signs.of(result.sampler)

    own, words = list(map(arguments.as_argument, data.own)), jax.random.key_data(key)
    with platform.side_by_side(size if platform.current().remote else 1):
        one = Closure.of(one_lane, ((words, budget), np.int32(0), [array[0] for array in own]))
    if is_traced(one):
        raise TypeError(TRACED)
    # Side by side, lanes stop early, and those that were cut short go again together. With the
    # same key they retrace their steps, so no lane is chosen by how it went.
    limit, lanes = int(budget), np.arange(len(data), dtype=np.int32)
    if platform.current().remote:
        limit = min(_FIRST_BUDGET[0] + _FIRST_BUDGET[1] * n, limit)
    while len(lanes):
        waiting, shared = [], (words, np.int32(limit))
        for chunk, found in chunks.in_chunks(one, shared, own, lanes, mesh, size, long):
            status, spent = found[0].status, found[0].num_evals
            cut = (status != Status.OK) & ((status == Status.MAX_EVALS) | (spent > limit // 2))
            cut &= limit < budget
            waiting.append(chunk[cut])
            yield _rows((chunk, found), ~cut) if cut.any() else (chunk, found)
        limit, lanes = min(_BUDGET_GROWTH * limit, int(budget)), np.concatenate(waiting)


def _eager(
    key: Array, problem: Problem, n: int, args: Any, method: Method, budget: np.int32, tried: Any
) -> tuple[Result, str]:
    """A whole call, and its account. `tried` is the result and the signs of any first try."""
    try:
        (target, finish), spent = problem(args, method), 0
    except ValueError as error:  # the model has seen this lane's values, and refuses them
        if tried is None:
            raise
        return tried[0], f"{error} {verdicts.account(*tried)}"
    if is_traced(target):
        raise TypeError(TRACED)
    if tried is not None:
        spent, points = int(tried[0].num_evals), tried[1].points[::2]
        # A model whose masks are now known may have fewer coordinates than it had.
        points = points[np.isfinite(points).all(1) & (points.shape[1] == target.dim)]
        starts = np.concatenate([target.starts, points.reshape(-1, target.dim).T], 1)
        target = target.replace(starts=starts[:, : arguments.MAX_STARTS])
    left = np.int32(max(int(budget) - spent, 1))
    result = finish(key, calls.sampled(key, target, method, n, left))
    result = result._judged(result.sampler.spend(spent))
    return result, result.explain()


def _bare(result: Result) -> Result:
    return result.replace(sampler=None, _view=None, status=jnp.asarray(result.status, jnp.int32))


class _Ledger:
    """The lanes' results, written in place as they come."""

    def __init__(self, data: LaneData, advance: Callable[[int], Any]) -> None:
        self._data, self.advance, self._index = data, advance, np.zeros(len(data), np.int32)
        self._texts: dict[str, int] = {"": 0}
        self._all: Any = None

    def enter(self, lanes: Any, result: Result) -> None:
        """Write the result of one lane, or of an array of them."""
        leaves, form = jax.tree.flatten(result)
        if self._all is None:
            shapes = [(len(self._index), *leaf.shape[lanes.ndim :]) for leaf in leaves]
            self._all = jax.tree.unflatten(form, map(adoptable, shapes, (x.dtype for x in leaves)))
        if result._remarks.integrated:  # which may be so of only some lanes
            self._all = self._all.replace(guarantee=result.guarantee, _remarks=result._remarks)
        for table, leaf in zip(jax.tree.leaves(self._all), leaves, strict=True):
            table[lanes] = leaf

    def remark(self, lane: int, text: str) -> None:
        """Keep what `Result.explain` will say of a lane that has been entered."""
        text = text if self._all.status[lane] == Status.OK else self._data.flaw(lane) + text
        self._index[lane] = self._texts.setdefault(text, len(self._texts))

    def closed(self, method: Method, mesh: Mesh | None) -> Result:
        void = self._all.status > Status.MAX_EVALS
        self._all.log_evidence[void] = self._all.log_evidence_se[void] = np.nan
        notes = Notes(method=type(method).__name__, texts=tuple(self._texts), index=self._index)  # type: ignore[arg-type]
        result = self._all.replace(_notes=notes)
        if summary := _summary(result):
            verdicts.warn(summary)
        if mesh is None or len(void) % mesh.size:
            return jax.device_put(result)
        samples = placement.spread(mesh, result.samples)
        return jax.device_put(result.replace(samples=None)).replace(samples=samples)


@contextlib.contextmanager
def _ledger(data: LaneData, progress: bool) -> Iterator[_Ledger]:
    if not progress:
        yield _Ledger(data, lambda count: None)
        return
    with require("tqdm.auto", "progress=True").tqdm(total=len(data), unit=" lanes") as bar:
        yield _Ledger(data, bar.update)


def _summary(result: Result) -> str:
    status, doubtful = np.asarray(result.status), np.flatnonzero(result.doubtful)
    failed, parts = np.flatnonzero(status), []
    if len(failed):
        causes = collections.Counter(Status(code).name for code in status[failed])
        tally = ", ".join(f"{count:,} with {name}" for name, count in causes.most_common())
        parts.append(f"{len(failed):,} of {len(status):,} lanes failed, and hold NaN: {tally}.")
    if len(doubtful):
        parts.append(f"{len(doubtful):,} of {len(status):,} lanes are doubtful.")
    for lane in np.r_[failed, doubtful][:1].tolist():
        parts.append(
            f"Find them by result.status and result.doubtful. result.explain({lane}) says: "
            f"{result.explain(lane)}"
        )
    return " ".join(parts)
