"""Word lists of names, and reword messages for a density on a domain or for a NumPyro model.

Messages are written for a density on a box. They refer to arguments such as `lower` and `upper`,
which the other two kinds of problem do not have.
"""

import contextlib
from collections.abc import Iterator, Sequence

# Each phrase's replacements for a domain and for a model. None leaves the phrase unchanged.
_REWORDED = {
    "or `lower` and `upper` around it. For counts, use `domain=Integer()`": (
        "or bound the domain around it. For counts, use `Integer`",
        "and check that each observed value lies in the support of its distribution",
    ),
    "set `lower` and `upper`": ("bound the domain", "narrow the priors' supports"),
    "Give finite `lower` and `upper` close": ("Bound the domain closely", "Put the priors closely"),
    "Give finite `lower` and `upper`, or": (None, "Continuous sites are made unbounded, so"),
    "Give it finite `lower` and `upper`, or": (None, "Leave out `method`, to"),
    "domain['discrete']": (None, "The site "),
    "domain['free']": (None, "Each continuous site"),
    "starts['discrete']": (None, "starts"),
    "Give `lower` and `upper` if it should have bounds. Otherwise check the sign of the log "
    "density, and that it depends on every coordinate": (
        "Bound the domain if it should have bounds. Otherwise check the sign of the log density, "
        "and that it depends on every parameter",
        "Give every latent site a proper prior, and check any `factor`",
    ),
    "Remove the NaN from the data": (None, "Drop those rows, or mark them with `obs_mask`"),
    "rescale x": ("rescale the parameters", "rescale the sites"),
    "arrow the bounds": ("arrow the domain", "arrow the priors"),
    "with bounds or a prior": (None, "with a prior"),
    "return -inf there": (None, "add a `factor` of -inf there"),
    "; or wrap it in jaxrs.from_numpy": (None, ""),
    ", or check `dim` and the bounds": (", or check the domain's shapes", ""),
    "Pass `dim` or vector bounds": ("Give its domain a `shape`", None),
}


def listed(names: Sequence[str], most: int) -> str:
    """Join the first `most` names with commas, and say how many more there are."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def reworded(text: str, problem: str) -> str:
    """Adapt `text` to a kind of problem, which is "box", "domain" or "model"."""
    for phrase, (for_domain, for_model) in _REWORDED.items():
        instead = {"domain": for_domain, "model": for_model}.get(problem)
        text = text if instead is None else text.replace(phrase, instead)
    return text


@contextlib.contextmanager
def errors_for(problem: str, first: str = "") -> Iterator[None]:
    """Reword any argument error raised inside this context, and prefix it with `first`."""
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        if len(error.args) == 1 and isinstance(text := error.args[0], str):
            error.args = (first + reworded(text, problem),)
        if hasattr(error, "__notes__"):
            error.__notes__ = [reworded(note, problem) for note in error.__notes__]
        raise
