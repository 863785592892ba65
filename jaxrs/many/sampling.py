"""Sample one model on many data sets, in two passes.

1. Every data set is run by one compiled program. By default that is ERS at its quick effort.
2. A data set that fails or is doubtful is run again alone and eagerly, with the points where it had
   trouble as extra starting points.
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
from jaxrs.many.data import TRACED, DataSets
from jaxrs.methods.ers import ERS
from jaxrs.result import Result, verdicts
from jaxrs.result.verdicts import Diagnostics, Notes
from jaxrs.runtime import placement
from jaxrs.runtime.closure import Closure
from jaxrs.runtime.program import Program
from jaxrs.runtime.settings import usual_settings

# Maps one data set's `args` and a method to its target, and to a function of `(result, key, n,
# budget)` that converts the result of a run on that target to the user's parameters.
Problem = Callable[[tuple[Any, ...], Method], tuple[Target, Callable[..., Result]]]

# On an accelerator every data set waits for the slowest, so each starts with a small budget: a
# fixed number of evaluations, and a number for each draw.
_FIRST_BUDGET = 50_000, 20
# The factor by which the budget grows for the data sets that exhaust it.
_BUDGET_GROWTH = 4
# The most draws for the quick effort. A longer run needs a closer fit to stay within its budget.
_MAX_QUICK_DRAWS = 50_000
# The work, in draws times the cost of an evaluation, above which optimising the code pays off.
_LONG_WORK = 1.5e9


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
    """Make `n` independent draws, and estimate the evidence, for each of many data sets.

    `logdensity_fn` is written for one data set, and is mapped over an axis of `args`. The call
    cannot be jitted or differentiated.

    A data set that fails does not raise an error. It has a non-zero `status`, and NaN for its
    missing draws. A single `RuntimeWarning` counts the failed and the `doubtful` data sets, and
    `result.explain(index)` gives the reason for each.

    The arguments are those of `sample`, with the following differences.

    Args:
        in_axes: the axis of each of `args` that indexes the data sets, or None for an argument that
            they all share, as in `jax.vmap`. The domain and `starts` are always shared.
        method: by default, each data set is tried with `ERS(effort="quick")`, and then with `ERS()`
            if that run fails or is doubtful. With any other method there is no second attempt.
        max_evals: the budget of density evaluations for each data set.
        mesh: a `jax.sharding.Mesh` whose devices share the data sets. Every process must make the
            same call.

    Returns:
        A `Result` in which every array has the data sets on its first axis. Its `sampler` is None.
    """

    def problem(args: tuple[Any, ...], method: Method) -> tuple[Target, Callable]:
        target = arguments.as_target(logdensity_fn, lower, upper, dim, args, starts, method, domain)
        return target, lambda result, *_: result

    data = DataSets(args, in_axes, "args")
    return sample_data_sets(key, problem, n, data, method, max_evals, progress, mesh)


@usual_settings()
def sample_data_sets(
    key: Array,
    problem: Problem,
    n: Any,
    data: DataSets,
    method: Method | None = None,
    max_evals: Any = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Result:
    """Implement `sample_many` for any `problem`, which may be a density or a NumPyro model."""
    key = arguments.as_key(key)
    n = arguments.as_num_draws(n)
    method = arguments.as_method(method)
    budget = arguments.as_max_evals(max_evals, n)
    mesh = arguments.as_mesh(mesh, 0)
    if is_traced(key):
        raise TypeError(TRACED)
    effort = getattr(method, "effort", None)
    first = ERS(effort="quick") if effort == "normal" else method
    # Tracing the problem for one data set also checks the arguments.
    rows = [arguments.as_argument(array[0]) for array in data.own]
    target = jax.eval_shape(lambda own: problem(data.args(own), first)[0], rows)
    program = target.code.program
    least = first.least_evals(target, first.planned_draws(n))
    # A density on the host keeps its float64 data only in an eager call.
    eager = (
        program.on_host or effort == "thorough" or (first is not method and n > _MAX_QUICK_DRAWS)
    )
    eager |= bool(budget < least)  # only an eager call can refuse a budget before spending any
    retries: dict[int, Any] = dict.fromkeys(range(len(data))) if eager else {}

    collector = _Collector(data)
    with placement.on_device_of((key, data.leaves), mesh), _progress(data, progress) as advance:
        key = placement.gathered(key, mesh)
        tries = () if eager else _compiled(key, problem, program, n, data, first, budget, mesh)
        for chunk, (result, signs) in tries:
            collector.write(chunk, result)
            failed = result.status != Status.OK
            doubts = np.stack(signs.doubts(result))
            final = (result.status == Status.MAX_EVALS) | (first is method)
            again: Any = (failed | doubts[1:].any(0)) & ~final
            advance(len(chunk) - int(again.sum()))
            for row in np.flatnonzero(failed | doubts.any(0)):
                tried = _rows((result, signs), row)
                if again[row]:
                    retries[int(chunk[row])] = tried
                else:
                    collector.texts[chunk[row]] = verdicts.account(*tried)
        for index, tried in sorted(retries.items()):
            own = jax.random.fold_in(jax.random.fold_in(key, index), 1)
            result, text = _eager(own, problem, n, data.args_at(index), method, budget, tried)
            collector.write(np.int32(index), _bare(result))
            collector.texts[index] = text
            advance(1)
        return collector.finish(method, mesh)


def _rows(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


def _compiled(
    key: Array,
    problem: Problem,
    program: Program,
    n: int,
    data: DataSets,
    method: Method,
    budget: np.int32,
    mesh: Mesh | None,
) -> Iterator[tuple[np.ndarray, tuple[Result, Diagnostics]]]:
    """Run the first pass. Yield `(indices, (results, signs))` by chunk, in no particular order."""
    long = len(data) * max(n, 1000) * program.work > _LONG_WORK
    size = chunks.chunk_size(program, -(-len(data) // (mesh.size if mesh else 1)))
    kind = jax.random.key_impl(key)

    def sample_one(inputs: Any) -> tuple[Result, Diagnostics]:
        (words, limit), index, own = inputs
        target, finish = problem(data.args(own), method)
        own_key = jax.random.fold_in(jax.random.wrap_key_data(words, impl=kind), index)
        result = finish(calls.sampled(own_key, target, method, n, limit), own_key, n, budget)
        return _bare(result), Diagnostics.of(result.sampler)

    own = list(map(arguments.as_argument, data.own))
    words = jax.random.key_data(key)
    with platform.sharing_memory(size if platform.current().remote else 1):
        one = Closure.of(sample_one, ((words, budget), np.int32(0), [array[0] for array in own]))
    if is_traced(one):
        raise TypeError(TRACED)
    # Data sets that exhaust a small budget are run again together with a larger one. They keep
    # their keys and so repeat the same steps, which means that the retry does not bias the draws.
    limit = int(budget)
    indices = np.arange(len(data), dtype=np.int32)
    if platform.current().remote:
        limit = min(_FIRST_BUDGET[0] + _FIRST_BUDGET[1] * n, limit)
    while len(indices):
        waiting, shared = [], (words, np.int32(limit))
        for chunk, found in chunks.in_chunks(one, shared, own, indices, mesh, size, long):
            status, spent = found[0].status, found[0].num_evals
            cut = (status != Status.OK) & ((status == Status.MAX_EVALS) | (spent > limit // 2))
            cut &= limit < budget
            waiting.append(chunk[cut])
            yield _rows((chunk, found), ~cut) if cut.any() else (chunk, found)
        limit = min(_BUDGET_GROWTH * limit, int(budget))
        indices = np.concatenate(waiting)


def _eager(
    key: Array, problem: Problem, n: int, args: Any, method: Method, budget: np.int32, tried: Any
) -> tuple[Result, str]:
    """Sample one data set eagerly, and return its result and the text of `Result.explain`.

    `tried` is the `(result, signs)` of its first pass, or None if there was no first pass.
    """
    try:
        target, finish = problem(args, method)
    except ValueError as error:  # The model rejects this data set's concrete values.
        if tried is None:
            raise
        return tried[0], f"{error} {verdicts.account(*tried)}"
    if is_traced(target):
        raise TypeError(TRACED)
    spent = 0
    if tried is not None:
        spent = int(tried[0].num_evals)
        points = tried[1].points[::2]
        # With its masks now concrete, a model may have fewer coordinates than in the first pass.
        points = points[np.isfinite(points).all(1) & (points.shape[1] == target.dim)]
        starts = np.concatenate([target.starts, points.reshape(-1, target.dim).T], 1)
        target = target.replace(starts=starts[:, : arguments.MAX_STARTS])
    left = np.int32(max(int(budget) - spent, 1))
    result = finish(calls.sampled(key, target, method, n, left), key, n, budget)
    result = result._with_status_of(result.sampler.spend(spent))
    return result, result.explain()


def _bare(result: Result) -> Result:
    """Drop a result's sampler and view. The sampler is too large to keep for each data set."""
    return result.replace(sampler=None, _view=None, status=jnp.asarray(result.status, jnp.int32))


class _Collector:
    """The results of all the data sets, in host arrays that are filled in as runs finish.

    Attributes:
        texts: the text of `Result.explain` for each data set.
    """

    def __init__(self, data: DataSets) -> None:
        self._data = data
        self.texts = np.full(len(data), "", object)
        self._all: Any = None

    def write(self, indices: Any, result: Result) -> None:
        """Store the result of one data set, or the results of an array of them."""

        def table_for(leaf: Any) -> np.ndarray:
            return adoptable((len(self._data), *leaf.shape[indices.ndim :]), leaf.dtype)

        if self._all is None:
            self._all = jax.tree.map(table_for, result)
        if result._remarks.integrated:  # This may be true of only some of the data sets.
            self._all = self._all.replace(guarantee=result.guarantee, _remarks=result._remarks)
        for table, leaf in zip(jax.tree.leaves(self._all), jax.tree.leaves(result), strict=True):
            table[indices] = leaf

    def finish(self, method: Method, mesh: Mesh | None) -> Result:
        """Return the combined result on the device. Warn if any data set failed or is doubtful."""
        invalid = self._all.status > Status.MAX_EVALS
        self._all.log_evidence[invalid] = self._all.log_evidence_se[invalid] = np.nan
        for index in np.flatnonzero(self._all.status).tolist():
            if self._data.has_nan(index):
                self.texts[index] = f"In this data set, {self.texts[index]}"
        result = self._all.replace(_notes=Notes.of(method, self.texts))
        if summary := _summary(result):
            verdicts.warn(summary)
        if mesh is None or len(invalid) % mesh.size:
            return jax.device_put(result)
        samples = placement.spread(mesh, result.samples)
        return jax.device_put(result.replace(samples=None)).replace(samples=samples)


@contextlib.contextmanager
def _progress(data: DataSets, wanted: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that adds a number of data sets to a progress bar, if one is wanted."""
    if not wanted:
        yield lambda count: None
        return
    with require("tqdm.auto", "progress=True").tqdm(total=len(data), unit=" data sets") as bar:
        yield bar.update


def _summary(result: Any) -> str:
    """Return the warning that counts the failed and doubtful data sets, or "" if there are none."""
    status = result.status
    doubtful = np.flatnonzero(result.doubtful)
    failed, parts = np.flatnonzero(status), []
    if len(failed):
        causes = collections.Counter(Status(code).name for code in status[failed])
        tally = ", ".join(f"{count:,} with {name}" for name, count in causes.most_common())
        parts.append(f"{len(failed):,} of {len(status):,} data sets failed: {tally}.")
    if len(doubtful):
        parts.append(f"{len(doubtful):,} of {len(status):,} data sets are doubtful.")
    for index in np.r_[failed, doubtful][:1].tolist():
        parts.append(
            f"result.status and result.doubtful show which. result.explain({index}) says: "
            f"{result.explain(index)}"
        )
    return " ".join(parts)
