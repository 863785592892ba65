"""Saving and loading. The contract suite has the round trip for each method."""

import collections
import io
import json
import pickle
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrs
from tests.checks import assert_follows

KEY = jax.random.key(0)
BOX = {"lower": -1, "upper": 3}
CDF = stats.truncnorm(-1.5, 2.5, 0.5).cdf
# One file for each method, written by `save` at each format version. They are never rewritten.
VERSION_1 = Path(__file__).parent / "version_1"
NAMES = ["ERS", "PaperERS", "SRS", "ARS", "PRS", "EPRS", "NNARS", "InverseCDF", "OSStar", "AStar"]


def logdensity(x, data):
    return -((x - data["mean"]) ** 2) / 2


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "my sampler"
    jaxrs.save(path, jaxrs.fit(KEY, logdensity, **BOX, args=({"mean": 0.5},), method=jaxrs.SRS()))
    return path


def rewrite(path, **changes):
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.dumps(json.loads(bytes(arrays.pop("header"))) | changes)
    with path.open("wb") as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)


@pytest.mark.parametrize(
    "name", [NAMES[0], *(pytest.param(name, marks=pytest.mark.slow) for name in NAMES[1:])]
)
@pytest.mark.parametrize("version", [1, 2, 3])
def test_released_files_still_draw(name, version):
    sampler = jaxrs.load(VERSION_1.with_name(f"version_{version}") / f"{name}.npz", logdensity)
    assert type(sampler.method).__name__ == name
    assert_follows(jaxrs.draw(KEY, sampler, 20_000).samples, CDF)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "rate"), [(1, 0.5), (2, 0.5), (3, 0.25)])
def test_released_files_still_draw_in_three_dimensions(version, rate):
    """Version 1 holds a mixture, 2 a transport, and 3 an autoregressive proposal."""
    path = VERSION_1.with_name(f"version_{version}") / "ERS-3d.npz"
    sampler = jaxrs.load(path, lambda x: (2 * jnp.log(x) - x).sum())
    result = jaxrs.draw(KEY, sampler, 20_000)
    assert_follows(result.samples, stats.gamma(3).cdf)
    # The third's bound is only the largest ratio seen, so a draw can raise it and spend more.
    saved_rate = np.exp(result.log_evidence - sampler.log_bound)
    assert (saved_rate if version == 3 else result.acceptance_rate) > rate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "density", "cdf"),
    [
        ("transport", lambda x: (2 * jnp.log(x) - x).sum(), stats.gamma(3).cdf),
        ("mixture", jaxrs.densities.sine, lambda x: x - np.sin(4 * np.pi * x) / (4 * np.pi)),
    ],
)
def test_a_family_that_is_no_longer_fitted_still_draws_saves_and_adapts(
    name, density, cdf, tmp_path
):
    old = jaxrs.load(VERSION_1.with_name("version_3") / f"ERS-{name}.npz", density)
    jaxrs.save(tmp_path / "s.npz", old)
    new = jaxrs.load(tmp_path / "s.npz", density)
    first, second = (jaxrs.draw(KEY, each, 20_000) for each in (old, new))
    np.testing.assert_array_equal(first.samples, second.samples)
    assert_follows(first.samples, cdf)
    assert first.acceptance_rate > 0.25
    assert_follows(jaxrs.draw(KEY, new.replace(ready=jnp.asarray(False)), 20_000).samples, cdf)


def test_released_pickles_of_results_still_open():
    many, named = pickle.loads((VERSION_1.with_name("version_3") / "results.pickle").read_bytes())
    assert many.samples.ndim >= 2 and (many.status == 0).all() and isinstance(many.explain(0), str)
    assert named.status == jaxrs.Status.OK and named.modes.complete and "OK" in repr(named)


@pytest.mark.slow
def test_a_released_file_of_the_quick_effort_still_draws():
    path = VERSION_1.with_name("version_3") / "QuickERS.npz"
    sampler = jaxrs.load(path, logdensity, method=jaxrs.ERS(effort="quick"))
    assert_follows(jaxrs.draw(KEY, sampler, 20_000).samples, CDF)


@pytest.mark.parametrize(
    "changed",
    [
        lambda x, data: logdensity(x, data) + 0.01,
        lambda x, data: logdensity(x - 0.001, data),
        lambda x, data: jnp.where(x > 2.9, -jnp.inf, logdensity(x, data)),
    ],
)
def test_a_changed_density(path, changed):
    with pytest.raises(ValueError, match=r"density has changed.*at x ="):
        jaxrs.load(path, changed)


def test_changed_args(path):
    with pytest.raises(ValueError, match="density has changed"):
        jaxrs.load(path, logdensity, args=({"mean": 0.6},))


def test_a_proof_does_not_carry_over_to_a_density_with_a_new_needle():
    def with_needle(x, data):
        return logdensity(x, data) + jnp.where(abs(x - 1.2345) < 1e-6, 20.0, 0.0)

    with pytest.raises(ValueError, match="proved"):
        jaxrs.load(VERSION_1 / "OSStar.npz", with_needle)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: data[:200] + bytes(20) + data[220:], "damaged"),
        (lambda data: b"x,y\n1,2\n", "not a saved sampler"),
    ],
)
def test_a_spoiled_file(path, spoil, words):
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=words):
        jaxrs.load(path, logdensity)


@pytest.mark.slow
def test_no_flipped_bit_gets_another_error_out_or_changes_the_sampler(path):
    good, bound = path.read_bytes(), jaxrs.load(path, logdensity).log_bound
    directory, refused = good.index(b"PK\x01\x02"), 0
    for place in [*range(64), *range(directory, directory + 64), *range(len(good) - 22, len(good))]:
        for bit in (1, 32):
            path.write_bytes(good[:place] + bytes([good[place] ^ bit]) + good[place + 1 :])
            try:
                assert jaxrs.load(path, logdensity).log_bound == bound
            except ValueError as error:
                assert "damaged" in str(error) or "not a saved sampler" in str(error)
                refused += 1
    assert refused > 50


def test_an_array_that_claims_terabytes_is_not_allocated(path):
    member = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (2**40,)}
    np.lib.format.write_array_header_1_0(member, claim)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("extra.npy", member.getvalue())
    with pytest.raises(ValueError, match="damaged") as caught:
        jaxrs.load(path, logdensity)
    assert "claims" in str(caught.value.__cause__)


def test_a_file_keeps_its_permissions_and_its_link(path):
    link = path.with_name("link")
    link.symlink_to(path)
    path.chmod(0o640)
    jaxrs.save(link, jaxrs.load(link, logdensity))
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640


def test_args_that_numpy_or_jax_would_alter_come_back_whole(tmp_path):
    def narrow(x, mean):
        return logdensity(x, {"mean": mean.astype(float)})

    wide = jaxrs.from_numpy(lambda x, times: logdensity(x, {"mean": times[1] - times[0]}))
    for density, arg in ((narrow, jnp.bfloat16(0.5)), (wide, np.array([2e9, 2e9 + 0.5]))):
        sampler = jaxrs.fit(KEY, density, **BOX, args=(arg,), method=jaxrs.SRS())
        jaxrs.save(tmp_path / "s.npz", sampler)
        assert_follows(
            jaxrs.draw(KEY, jaxrs.load(tmp_path / "s.npz", density), 20_000).samples, CDF
        )


@pytest.mark.slow
def test_a_version_1_sampler_adapts_again_and_saves_anew(tmp_path):
    old = jaxrs.load(VERSION_1 / "ERS.npz", logdensity)
    jaxrs.save(tmp_path / "s.npz", old)
    new = jaxrs.load(tmp_path / "s.npz", logdensity)
    result = jaxrs.draw(KEY, new.replace(ready=jnp.asarray(False)), 20_000)
    assert result.sampler.state.rounds > old.state.rounds
    assert_follows(result.samples, CDF)


def test_a_float64_sampler_says_that_it_needs_x64():
    with jax.enable_x64(True):
        sampler = jaxrs.fit(KEY, jnp.log, lower=0, upper=1, method=jaxrs.SRS())
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxrs.draw(KEY, sampler, 10)


def test_someone_elses_npz(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.zeros(3))
    with pytest.raises(ValueError, match="not a saved sampler"):
        jaxrs.load(tmp_path / "other.npz", logdensity)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 5}, "newer"),
        ({"method": "pathlib.Path"}, "damaged"),
        ({"version": 1}, "damaged"),
    ],
)
def test_a_header_that_cannot_be_read(path, changes, words):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=words):
        jaxrs.load(path, logdensity)


def test_another_precision(x64):
    with pytest.raises(ValueError, match=r"float32.*jax_enable_x64', False"):
        jaxrs.load(VERSION_1 / "SRS.npz", logdensity)


def test_a_failed_save_leaves_the_old_file_whole(path, monkeypatch):
    before, sampler = path.read_bytes(), jaxrs.load(path, logdensity)

    def disk_fills(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez_compressed", disk_fills)
    with pytest.raises(OSError, match="No space"):
        jaxrs.save(path, sampler)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_functions_and_custom_args_are_asked_for_again(tmp_path):
    args = (collections.namedtuple("Data", "mean")(0.5),)
    method = jaxrs.SRS(
        proposal_sample_fn=lambda key, data: jax.random.laplace(key),
        proposal_logdensity_fn=lambda x, data: jax.scipy.stats.laplace.logpdf(x),
    )

    def own(x, data):
        return -((x - data.mean) ** 2) / 2

    jaxrs.save(tmp_path / "s.npz", jaxrs.fit(KEY, own, **BOX, args=args, method=method))
    with pytest.raises(ValueError, match="method="):
        jaxrs.load(tmp_path / "s.npz", own, args=args)
    with pytest.raises(ValueError, match="args="):
        jaxrs.load(tmp_path / "s.npz", own, method=method)
    loaded = jaxrs.load(tmp_path / "s.npz", own, args=args, method=method)
    assert_follows(jaxrs.draw(KEY, loaded, 20_000).samples, CDF)


@pytest.mark.slow
def test_a_run_that_ran_out_is_taken_up_from_its_starts(tmp_path):
    def island(x):
        return jnp.where(abs(x - 700.3) < 0.3, 0.0, -jnp.inf)

    key, path = jax.random.key(0), tmp_path / "sampler.npz"
    with pytest.raises(jaxrs.SamplingError, match="MAX_EVALS") as caught:
        jaxrs.sample(key, island, 2000, starts=[700.2], max_evals=10)
    jaxrs.save(path, caught.value.result.sampler)
    assert (abs(jaxrs.draw(key, jaxrs.load(path, island), 2000).samples - 700.3) < 0.31).all()
