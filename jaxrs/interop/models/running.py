"""Run a model once with given latent values, including those inside its `scan` and `cond`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.distributions import Delta
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from jaxrs.interop.models import supports

# A function from a latent site's message, and its step if it is in a scan, to the site's value and
# a side result. The side result can be read back with `Record.side_result`.
Fill = Callable[[dict[str, Any], Any], tuple[Array, Any]]


class Scan(NamedTuple):
    """The settings of one of a model's scans.

    Attributes:
        axis: a name for its axis of steps, which is used like the name of a plate.
        history: the `history` argument of NumPyro's `scan`.
        reverse: whether it runs from the last row to the first.
    """

    axis: str
    history: int
    reverse: bool


def in_step_order(scan: Scan | None, array: Any) -> Any:
    """Reorder a site's array from the trace's order to that of its scan's steps, or back."""
    return array[::-1] if scan and scan.reverse else array


class Record(NamedTuple):
    """The outcome of one run of a model.

    Attributes:
        trace: NumPyro's trace.
        log_probs: the log probability of each sample site, not summed over its batch axes.
        scans: the scan of each site that is in one.
        carried: each scan's carry after every step, keyed by `Scan.axis`.
    """

    trace: dict[str, dict[str, Any]]
    log_probs: dict[str, Array]
    scans: dict[str, Scan]
    carried: dict[str, Any]

    def side_result(self, name: str) -> Any:
        return self.trace[name]["args"][0]


class Call(NamedTuple):
    """A model and its data."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def run(self, fill: Fill, key: Any = None) -> Record:
        """Run the model with each latent site's value supplied by `fill`. `key` seeds any draws."""

        def value_of(site: dict[str, Any]) -> Array | None:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"The plate {site['name']!r} subsamples. Exact draws need all data."
                )
            if site["type"] != "sample" or site["is_observed"]:
                return None
            # A Delta site has a fixed value, so it is not treated as latent.
            if isinstance(supports.unwrapped(fn := site["fn"]), Delta):
                site["args"] = (None,)
                shape = fn.shape(site["kwargs"]["sample_shape"])
                return jnp.broadcast_to(supports.unwrapped(fn).v, shape)
            value, side = fill(site, site["infer"].get("_scan_current_index", watch.step))
            # The side result is stored in `args`. A site that has a value does not use them, and
            # scan and cond include them in the traces that they return.
            site["args"] = (side,)
            return value

        model = _FixedKeys(self.model)
        watch = _ScanWatch(model if key is None else handlers.seed(model, key))
        with handlers.block():
            filled = handlers.substitute(watch, substitute_fn=value_of)
            log_probs, trace = compute_log_probs(filled, self.args, self.kwargs, {}, False)
        return Record(trace, log_probs, watch.scans, watch.carried)


class _FixedKeys(Messenger):
    """A handler that gives the same keys in every run to a model that asks, as a `param` may."""

    count = 0

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(self.count)
            self.count += 1


class _ScanWatch(Messenger):
    """A handler that records the current step of a scan, and each scan's sites and carries."""

    def __init__(self, model: Callable[..., Any]) -> None:
        super().__init__(model)
        self.step: Any = None
        self.scans: dict[str, Scan] = {}
        self.carried: dict[str, Any] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg.get("fn") is not scan_wrapper:
            return
        body, first, rows, length, reverse = msg["args"]
        length = len(jax.tree.leaves(rows)[0]) if length is None else length

        def watched(carry: Any, numbered: tuple[Array, Any]) -> tuple[Any, Any]:
            self.step = numbered[0]
            carry, output = body(carry, numbered[1])
            self.step = None
            return carry, (output, carry)

        steps = np.arange(length)[:: -1 if reverse else 1]
        msg["args"] = watched, first, (steps, rows), length, reverse

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg.get("fn") is not scan_wrapper:
            return
        last, (inner, (outputs, carried)) = msg["value"]
        scan = Scan(f"scan_{len(self.carried)}", msg["kwargs"]["history"], msg["args"][4])
        self.scans |= dict.fromkeys(inner.trace, scan)
        self.carried[scan.axis] = carried
        msg["value"] = last, (inner, outputs)
