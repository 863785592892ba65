"""The file: a NumPy .npz archive of a JSON header and the arrays that it names."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrs import arguments
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import is_traced
from jaxrs.storage import probes
from jaxrs.storage.encoding import UnknownTypeError, decode, encode, name_of, settings

FORMAT = "jaxrs sampler"
VERSION = 1
_BOX = ("lower", "upper", "starts", "core_lower", "core_upper")


def save(path: str | os.PathLike[str], sampler: Sampler) -> None:
    """Write a sampler, with its bounds and `args`, to exactly this path. The density is not saved.

    An existing file is replaced in one step, so a failed save leaves it whole.
    """
    path, sampler = Path(path).expanduser(), arguments.as_sampler(sampler)
    if is_traced(sampler):
        raise TypeError("save needs the sampler's values: call it outside jit and vmap.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to save in. Create it first.")
    target, points = sampler.target, probes.choose_points(sampler)
    arrays: dict[str, Any] = {}
    try:
        args = encode(target.args, arrays)
    except UnknownTypeError:
        args, arrays = None, {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "dtype": str(target.dtype),
        "point_shape": list(target.program.point_shape),
        "args": args,
        "box": encode({name: getattr(target, name) for name in _BOX}, arrays),
        "method": encode(sampler.method, arrays),
        "sampler": encode(sampler.replace(method=None, target=None), arrays),
        "probes": encode((points, *probes.measure(sampler, points)), arrays),
    }
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            text = np.frombuffer(json.dumps(header).encode(), np.uint8)
            np.savez_compressed(file, header=text, **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def load(
    path: str | os.PathLike[str],
    logdensity_fn: Callable[..., Any],
    *,
    args: Any = None,
    method: Method | None = None,
) -> Sampler:
    """Read a sampler, and check that `logdensity_fn` is the density it was fitted to.

    Args:
        args: needed only if the saved ones held more than arrays, tuples, lists and dicts.
        method: needed only if the saved one held functions, such as a proposal for `SRS`.

    Raises:
        ValueError: naming the cause, for a changed density, a damaged or foreign file, a newer
            format or another precision.
    """
    path = Path(path).expanduser()
    header, arrays = _read(path)
    try:
        box, sampler = decode(header["box"], arrays), decode(header["sampler"], arrays)
        saved_args, saved_probes = decode(header["args"], arrays), decode(header["probes"], arrays)
        saved_settings = decode(header["method"]["fields"], arrays)
        if method is None and "function" not in saved_settings.values():
            method = decode(header["method"], arrays)
        kind, shape = header["method"]["class"], tuple(header["point_shape"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its header does not fit its arrays.") from error
    if method is None or name_of(type(method)) != kind or settings(method) != saved_settings:
        raise ValueError(
            f"{path} was made by {kind.rpartition('.')[2]} with {saved_settings}. Pass the same "
            "method, with its functions, as `method=`."
        )
    if args is None and saved_args is None:
        raise ValueError(f"{path} could not hold its `args`. Pass them again as `args=`.")

    lower, upper = (box[side].reshape(shape) for side in ("lower", "upper"))
    args = saved_args if args is None else args
    target = arguments.as_target(logdensity_fn, lower, upper, None, args, None, method)
    sampler = sampler.replace(method=method, target=target.replace(**box))
    if change := probes.difference(sampler, *saved_probes):
        raise ValueError(
            f"The density has changed since {path} was saved: {change}. Pass the same density, "
            "or fit a new sampler."
        )
    return sampler


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = ValueError(f"{path} is not a saved sampler. Load a file that jaxrs.save wrote.")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file) as archive:
                arrays = dict(archive) if "header" in archive else {}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError) as error:
            raise ValueError(
                f"{path} is truncated or damaged. Copy it again, or fit and save a new sampler."
            ) from error
    try:
        header = json.loads(bytes(arrays["header"]))
        ours, version = header["format"] == FORMAT, int(header["version"])
    except (KeyError, TypeError, ValueError):
        raise foreign from None
    if not ours:
        raise foreign
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this jaxrs reads "
            f"({VERSION}). Upgrade jaxrs."
        )
    if (dtype := header.get("dtype")) != str(jnp.result_type(float)):
        raise ValueError(
            f"{path} was saved in {dtype}, but the precision is now {jnp.result_type(float)}. "
            f"Call jax.config.update('jax_enable_x64', {dtype == 'float64'}) at start-up."
        )
    return header, arrays
