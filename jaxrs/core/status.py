"""How a run can end, and what to tell the user."""

import enum
from typing import Any

# A run fails if more than this share of the mass lies where floats cannot represent it.
MAX_LOST_MASS = 1e-3
USE_X64 = "Or turn on x64 at start-up, with jax.config.update('jax_enable_x64', True)."


class Status(enum.IntEnum):
    """How a run ended. Codes are only ever added."""

    OK = 0
    MAX_EVALS = 1
    NO_MASS = 2
    NOT_INTEGRABLE = 3
    INFINITE_DENSITY = 4
    LOW_PRECISION = 5
    BAD_DOMAIN = 6
    BOUND_VIOLATED = 7
    NOT_LOG_CONCAVE = 8
    LOOSE_BOUNDS = 9
    NEEDS_EFFORT = 10
    NOT_SEPARABLE = 11
    POOR_QUADRATURE = 12
    TIED_GROUPS = 13

    @property
    def message(self) -> str:
        """The cause and the remedy, as they are shown to the user."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "All draws were made.",
    Status.MAX_EVALS: "The run cannot make all its draws within max_evals. Raise max_evals.",
    Status.NO_MASS: (
        "No mass was found: the log density was -inf or NaN at every point tried. Give `starts` "
        "inside the support, or `lower` and `upper` around it. For counts, use `domain=Integer()`."
    ),
    Status.NOT_INTEGRABLE: (
        "The density is improper: it is not integrable, because it does not fall off in a tail, at "
        "a pole or along a ridge. Give `lower` and `upper` if it should have bounds. Otherwise "
        "check the sign of the log density, and that it depends on every coordinate."
    ),
    Status.INFINITE_DENSITY: (
        "The log density is +inf inside the domain. Keep the calculation in log space if it "
        "overflows, or set `lower` and `upper` to leave this region out."
    ),
    Status.LOW_PRECISION: (
        "Floating point is too coarse for this density: its log values are too large, its peak is "
        "too narrow for its location, rounding turns it into steps or noise, or it has mass "
        "beyond the last number that can be stored or beyond where its arithmetic overflows. "
        f"Shift and rescale x to be near 1 in size, and drop large constants. {USE_X64}"
    ),
    Status.BAD_DOMAIN: (
        "The bounds do not form a box that this method can use. Each coordinate needs "
        "lower < upper with no NaN, and some methods need both to be finite."
    ),
    Status.BOUND_VIOLATED: (
        "The density rose above the envelope, so a bound or constant that the method relies on "
        "does not hold. Raise it, or use the default method, which finds its own."
    ),
    Status.NOT_LOG_CONCAVE: (
        "The density is not log-concave, which this method assumes. Use the default method."
    ),
    Status.LOOSE_BOUNDS: (
        "The proved bounds stay too loose to sample within max_evals. Give finite `lower` and "
        "`upper` close around the mass, or use ERS, the default method."
    ),
    Status.NEEDS_EFFORT: (
        "The quick effort could not fit this density closely enough to be sure of its draws. Use "
        'effort="normal", which will sample it or say what is wrong with it.'
    ),
    Status.NOT_SEPARABLE: (
        "The model reads an enumerated site outside its own row, or further back than its scan's "
        "`history`; or it reads a latent value that a mask hides. Take off the `enumerate` mark, "
        "raise `history`, or write a flat prior as ImproperUniform."
    ),
    Status.POOR_QUADRATURE: (
        "The model's groups could not be integrated out accurately. Given the other sites, some "
        "group has a jump, narrow peaks far apart or very heavy tails. Smooth the jump, or break "
        "the symmetry. Only a call outside jit, vmap and grad can go on to the finest rules."
    ),
    Status.TIED_GROUPS: (
        "The model's groups were integrated out as independent, but some term of the model reads "
        "two of them. If traced data decide which, close over those data, or call it outside jit."
    ),
}


def for_precision(message: str, dtype: Any) -> str:
    """Return the message, without the advice to turn on x64 if the run was already in float64."""
    return message.replace(f" {USE_X64}", "") if dtype == "float64" else message


class SamplingError(RuntimeError):
    """A run failed. `result` holds its status, and the valid draws so far followed by NaN."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
