"""Write and read a sampler's file: a NumPy .npz archive with a JSON header and named arrays."""

import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrs.api import arguments
from jaxrs.core.method import Method, Sampler
from jaxrs.core.pytree import is_traced
from jaxrs.domains.naming import given_naming
from jaxrs.domains.periodic import Cut
from jaxrs.domains.space import Space, given_space
from jaxrs.runtime.placement import uploaded
from jaxrs.runtime.settings import usual_settings
from jaxrs.storage import probes
from jaxrs.storage.encoding import decode, encode, encode_if_known
from jaxrs.storage.layout import METHODS, PROBES, name_of, pack, settings, unpack
from jaxrs.storage.migrations import Contents, migrated

FORMAT = "jaxrs sampler"
VERSION = 4
MAX_BYTES = 2**34  # The limit on the total uncompressed size of a file's arrays.
_MAX_DEFLATION = 1040  # An upper bound on the compression ratio of any deflate stream.
_BOX = ("lower", "upper", "core_lower", "core_upper")
# The exceptions that a malformed header, or arrays that do not match it, can cause.
_BAD_HEADER = (AttributeError, LookupError, RecursionError, StopIteration, TypeError, ValueError)


@usual_settings()
def save(path: str | os.PathLike[str], sampler: Sampler) -> None:
    """Write a sampler to a file, with its domain and `args`.

    The density is not saved, so it must be passed to `load`. An existing file keeps its permissions
    and is replaced atomically, so a failed save leaves it intact.

    `load` cannot take a NumPyro model. To keep the draws from one, pickle the result.

    Args:
        path: the file to write. No extension is added.
        sampler: a `Sampler` from `fit` or `result.sampler`.
    """
    path, sampler = Path(path).expanduser(), arguments.as_sampler(sampler)
    if is_traced(sampler):
        raise TypeError("save needs the sampler's values: call it outside jit and vmap.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to save in. Create it first.")
    if name_of(sampler.method) is None:
        raise TypeError(f"Only jaxrs's own methods can be saved, not {type(sampler.method)}.")
    target, points = sampler.target, probes.choose_points(sampler)
    arrays: dict[str, Any] = {}
    density, space = Space.of(target).density, given_space(target)
    args = () if given_naming(target) else density.program.exact_args or density.args
    args = encode_if_known(args, arrays, "args")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "dtype": str(target.dtype),
        "point_shape": list(target.point_shape),
        "method": name_of(sampler.method),
        "settings": encode(settings(sampler.method), arrays, "settings"),
        "args": args,
    }
    if space:
        header["domain"] = encode_if_known(space.chart.domain, arrays, "domain")
        if (cut := space.chart.cut) and cut.squeezed is not None:
            arrays["box.squeezed"] = cut.squeezed
    if not sampler.ready:  # `draw` may have to repeat the search, which needs the starts.
        arrays["box.starts"] = target.starts
    arrays |= pack(sampler)
    arrays |= {f"box.{name}": getattr(target, name) for name in _BOX}
    arrays |= zip(PROBES, (points, *probes.measure(sampler, points)), strict=True)
    if sum(array.nbytes for array in arrays.values()) > MAX_BYTES:
        raise ValueError(
            f"The sampler is too large to save: a file holds {MAX_BYTES:,} bytes at most. Let the "
            "density close over large data, instead of passing them in `args`."
        )

    path = path.resolve()  # Replace the target of a symbolic link, and not the link itself.
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, temporary)
            text = np.frombuffer(json.dumps(header).encode(), np.uint8)
            np.savez_compressed(file, header=text, **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@usual_settings()
def load(
    path: str | os.PathLike[str],
    logdensity_fn: Callable[..., Any],
    *,
    args: Any = None,
    domain: Any = None,
    method: Method | None = None,
) -> Sampler:
    """Read a sampler from a file, and check that `logdensity_fn` is the density it was fitted to.

    The check compares the log density with values that were stored at 1,024 points, so it cannot
    detect a change that affects none of them.

    Args:
        path: a file that `save` wrote.
        logdensity_fn: the log density that the sampler was fitted to.
        args: the density's arguments. They are needed only if the original ones could not be saved,
            as when they held containers other than tuples, lists and dicts.
        domain: the domain. It is needed only if the original could not be saved, for that reason.
        method: the method. It is needed only if the original held functions, such as a proposal for
            `SRS`.

    Returns:
        A `Sampler` that gives the same draws as the saved one for the same key.

    Raises:
        ValueError: if the density has changed, or if the file is damaged, is not a saved sampler,
            has a newer format or was saved at another precision. The message says which.
    """
    path = Path(path).expanduser()
    header, arrays = _read(path)
    damaged = ValueError(f"{path} is damaged: its header does not fit its arrays.")
    try:
        header, arrays = migrated(header, arrays)
        name, shape = header["method"], tuple(header["point_shape"])
        saved_args, saved_settings = (decode(header[key], arrays) for key in ("args", "settings"))
        # A setting that an older file lacks takes its default.
        saved_settings = settings(METHODS[name]()) | saved_settings
        saved_domain = decode(header.get("domain"), arrays)
        if method is None and "function" not in saved_settings.values():
            method = METHODS[name](**saved_settings)
        box: dict[str, Any] = {side: arrays[f"box.{side}"] for side in _BOX}
        cut = Cut(lower=box["lower"], squeezed=arrays.get("box.squeezed"))
        ends: Any = [box[side].reshape(shape) for side in _BOX[:2]]
        points, log_f, log_masses = (arrays[key] for key in PROBES)
    except _BAD_HEADER as error:
        raise damaged from error
    method = method and arguments.as_method(method)
    if method is None or name_of(method) != name or settings(method) != saved_settings:
        raise ValueError(
            f"{path} was made by {name} with {saved_settings}. Pass the same method, with its "
            "functions, as `method=`."
        )

    args = saved_args if args is None else args
    if args is None:
        raise ValueError(f"{path} could not hold its `args`. Pass them again as `args=`.")
    domain = saved_domain if domain is None else domain
    if domain is None and "domain" in header:
        raise ValueError(f"{path} could not hold its `domain`. Pass it again as `domain=`.")
    lower, upper = ends if domain is None else (None, None)
    target = arguments.as_target(logdensity_fn, lower, upper, None, args, None, method, domain, cut)
    if not all(np.array_equal(getattr(target, side), box[side]) for side in _BOX[:2]):
        raise ValueError(f"{path} was saved with another domain. Pass the same, or fit again.")
    box["starts"] = arrays.get("box.starts", target.starts)
    target = target.replace(**box, max_evals=None, integers=None)
    try:
        sampler = unpack(arrays, method, target)
        probes.check_shapes(sampler, points, log_f)
    except _BAD_HEADER as error:
        raise damaged from error
    if change := probes.difference(sampler, points, log_f, log_masses):
        raise ValueError(
            f"The density has changed since {path} was saved: {change}. Pass the same density, "
            "or fit a new sampler."
        )
    return uploaded(sampler)


def _read_arrays(file: Any) -> dict[str, np.ndarray]:
    """Read every array of the archive, checking each one's declared size before allocating it."""
    arrays, room, npy = {}, MAX_BYTES, np.lib.format
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist() if "header.npy" in archive.namelist() else []
        for member in members:
            with archive.open(member) as stream:
                version = npy.read_magic(stream)
                read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
                shape, _, dtype = read(stream)
                size = math.prod(shape) * dtype.itemsize
                packed = min(member.compress_size, os.fstat(file.fileno()).st_size)
                most = min(room, _MAX_DEFLATION * packed)
                if size != member.file_size - stream.tell() or size > most:
                    raise ValueError(f"{member.filename} claims {size:,} bytes")
                stream.seek(0)
                arrays[member.filename.removesuffix(".npy")] = npy.read_array(stream)
                room -= size
    return arrays


def _read(path: Path) -> Contents:
    """Return a file's header and arrays, after checking its format, version and precision."""
    foreign = ValueError(f"{path} is not a saved sampler. Load a file that jaxrs.save wrote.")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        file.seek(0)
        try:
            arrays = _read_arrays(file)
        except MemoryError as error:
            raise ValueError(f"{path} is damaged, or too large for this machine.") from error
        except Exception as error:
            # zipfile and NumPy raise many kinds of exception for a corrupt archive.
            raise ValueError(
                f"{path} is truncated or damaged. Copy it again, or fit and save a new sampler."
            ) from error
    try:
        header = json.loads(bytes(arrays["header"]))
        ours, version = header["format"] == FORMAT, int(header["version"])
    except _BAD_HEADER:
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
