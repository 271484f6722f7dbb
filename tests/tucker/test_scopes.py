from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from csistore.channel import Grid, MemoryNetwork, Runner, from_arrays, sample_arrays
from csistore.sinr import Conditions, Slot, slot_sinr
from csistore.store.objects import Folder
from csistore.store.writer import GroupWriter
from csistore.tucker import Ranks, Request, compress
from csistore.tucker.pipeline import compress_into
from csistore.tucker.validation.uses import SCOPES, USES
from tests.support import reference
from tests.support.data import CLUSTERS, CONDITIONS, ROOT, load, tensors
from tests.support.rays import city, uncalibrated

pytestmark = pytest.mark.slow

NOISE = CONDITIONS["noise_power"]
TRIALS = 500
# Each round of a handover moves other users. One round's mean under RZF is off by about 4%.
ROUNDS = {"handover": 12, "multi_user": 2}


def sparse(rx, seed):
    """A few rays a link, nine tenths of the power in the first, and many links blocked."""
    arrays = sample_arrays(12, 4, rx, 16, clusters=3, rays=1, line_of_sight=0.9, seed=seed)
    x, rng = arrays["channels"], np.random.default_rng(seed)
    own = np.arange(12)[:, None] % 4 == np.arange(4)
    snr_db = np.where(own, 60, rng.uniform(0, 55, own.shape))
    power = (np.abs(x) ** 2).sum(-1).mean((2, 3))
    scale = np.sqrt(NOISE * 10 ** (snr_db / 10) / power) * (own | (rng.random(own.shape) < 0.6))
    return arrays | {"channels": (x * scale[..., None, None, None]).astype(np.complex64)}


NETWORKS = {  # the first is coded as cores, the second as both, and the city as plane waves
    "2 antennas": lambda: uncalibrated(sparse(2, seed=1)),
    "4 antennas": lambda: uncalibrated(sparse(4, seed=2), stations=[0, 2]),
    "city": city,
    "clusters": lambda: load(CLUSTERS),
}


SIZES = {}  # in bytes, of what `compressed` has made


@cache
def compressed(name, scope):
    """The source, the compression as it was stored but now in memory, and its report."""
    source = from_arrays(**NETWORKS[name]())
    request = Request(Conditions(**CONDITIONS), scope=scope)
    with TemporaryDirectory() as folder:
        writer = GroupWriter(Folder(Path(folder)), "group/")
        stored, report = compress_into(writer, source, request, Runner())
        links = {pair: stored.link(*pair) for pair in np.ndindex(source.shape[:2])}
        SIZES[name, scope] = writer.size()
        return source, MemoryNetwork(source.shape, links, source.serving, stored.bases), report


def queries(use, source, rng):
    """The table of uses in docs/targets.md, as fields of slots over `TRIALS` frequencies."""
    (users, stations, _, tx, _), serving = source.shape, source.serving
    cells = [np.flatnonzero(serving == k) for k in np.unique(serving)]

    def power(choose, levels=1.0, streams=2):
        on = np.array([np.isin(np.arange(users), choose()) for _ in range(TRIALS)])
        return {"stream_power": ((on * levels)[..., None] * (np.arange(2) < streams))[None]}

    def one_a_cell(count=None):
        return [rng.choice(cells[k]) for k in rng.permutation(len(cells))[:count]]

    def few_cells():
        return one_a_cell(max(2, round(rng.uniform(0.1, 0.5) * len(cells))))

    if use in ("one_per_cell", "light_load"):
        streams = rng.integers(1, 3, (TRIALS, users, 1))
        levels = 10 ** rng.uniform(-2, 0, (TRIALS, users))
        fields = (
            power(few_cells, levels, streams)
            if use == "light_load"
            else power(one_a_cell, 1.0, streams)
        )
        return [fields, fields | {"csi_frequencies": rng.uniform(-1e10, 1e10, TRIALS)}]
    if use == "multi_user":
        half = power(lambda: rng.permutation(users)[: users // 2])
        return [half | {"precoder": name} for name in ("rzf", "rzf_antennas", "conjugate")]
    if use == "codebook":
        beams = np.fft.fft(np.eye(tx), norm="ortho")
        own = tensors(source)[np.arange(users), serving]
        best = np.argsort(-(np.abs(np.einsum("urtp,tb->urbp", own, beams)) ** 2).sum((1, 3)))
        book = {"codebook": beams[best[:, :2]].mT, "codebook_index": [[np.arange(users)]]}
        return [power(one_a_cell) | book | {"precoder": "codebook"}]
    if use == "handover":
        ranked, moved = np.argsort(-source.energies), serving.copy()
        chosen = rng.permutation(users)[: max(1, users // 5)]
        moved[chosen] = ranked[chosen, rng.integers(1, min(3, stations), len(chosen))]
        return [{"serving": moved, "streams": 2}]
    uplink = [{"direction": "uplink"} | x for x in (power(one_a_cell), {"streams": 2})]
    return uplink if use == "uplink" else [{"streams": 2}]


def fresh_errors(use, source, network, seed, at_origin=False):
    """For each variant, the errors of its streams. Frequencies far apart have unrelated phases."""
    rng, found = np.random.default_rng(seed), []
    for fields in queries(use, source, rng):
        times = rng.uniform(0, 100) if source.link(0, source.serving[0]).dopplers is not None else 0
        grid = Grid.of(times, rng.uniform(-1e10, 1e10, TRIALS))
        grid = Grid.of(0, np.zeros(TRIALS)) if at_origin else grid
        slot = Slot.of(source, grid, noise_power=NOISE, **fields)
        exact, ours = slot_sinr(source, slot), slot_sinr(network, slot)
        counted = (exact > 0) & ((slot.stations != source.serving) | (use != "handover"))[:, None]
        floor = 0 if use == "full_load" else 0.01
        found.append(np.abs(ours - exact)[counted] / np.maximum(exact[counted], floor))
    return found


@pytest.mark.parametrize("scope", ["scheduled", "any"])
@pytest.mark.parametrize("name", NETWORKS)
def test_the_promise_holds_in_every_use_of_the_scope_on_fresh_trials(name, scope):
    source, network, report = compressed(name, scope)
    assert [use for use in USES if report.uses[use].in_scope] == list(SCOPES[scope])
    assert report.max_link_error > 1e-3  # it was rounded, and is not just the source
    for use in SCOPES[scope]:
        assert report.uses[use].mean <= report.uses[use].bound <= 0.01
        rounds = range(ROUNDS.get(use, 1))
        found = [fresh_errors(use, source, network, seed) for seed in rounds]
        variants = [np.concatenate(errors) for errors in zip(*found, strict=True)]
        assert max(errors.mean() for errors in variants) <= 0.01, use
        assert use == "full_load" or np.quantile(np.concatenate(variants), 0.99) <= 0.12, use


def test_the_default_scope_is_scheduled_and_wider_scopes_keep_more():
    assert Request(Conditions(1)).scope == "scheduled"
    assert Request(Conditions(1), Ranks(1, 1, 1)).scope == "full_load"
    errors = [compressed("city", scope)[2].uses["uplink"].mean for scope in SCOPES]
    assert errors[0] > 0.01 > errors[2]
    assert SIZES["city", "full_load"] < min(SIZES["city", scope] for scope in ("scheduled", "any"))


def test_a_city_takes_44_bytes_a_ray_and_30_kb_for_any_use():
    rays = np.count_nonzero(city()["channels"].any((2, 3)))
    compressed("city", "any")
    assert SIZES["city", "any"] <= 44 * rays + 30_000


def test_a_few_users_of_a_city_get_their_true_sinr():
    source, network, _ = compressed("city", "scheduled")
    query = {"noise_power": 2.5e-14, "streams": 2, "users": [14, 17, 18, 25, 29]}
    exact = reference.query_sinr(city(), source.serving, **query)[0]
    ours = slot_sinr(network, Slot.of(network, Grid.of(), **query))
    assert round(10 * np.log10(exact[0, 0, 0])) == 33
    assert np.abs(10 * np.log10(ours[exact > 0] / exact[exact > 0])).max() < 0.5


def test_the_report_measures_uses_outside_the_scope_too():
    source, network, report = compressed("clusters", "full_load")
    for use in "one_per_cell", "multi_user", "uplink":
        kinds = (fresh_errors(use, source, network, 0, at_origin) for at_origin in (False, True))
        measured = [np.concatenate(errors).mean() for errors in kinds]
        if use == "multi_user":  # everyone at once, too
            precoders = "rzf", "rzf_antennas", "conjugate"
            slots = [Slot.of(source, Grid.of(), precoder=x, **CONDITIONS) for x in precoders]
            exact, ours = (np.array([slot_sinr(x, y) for y in slots]) for x in (source, network))
            measured.append(np.mean(np.abs(ours - exact) / np.maximum(exact, 0.01)))
        assert report.uses[use].mean == pytest.approx(max(measured), rel=0.25), (use, measured)


@pytest.mark.parametrize(
    "fields", [{"ranks": Ranks(3, 3, 3)}, {"conditions": Conditions(0.02)}], ids=["ranks", "target"]
)
def test_the_links_of_a_station_that_serves_nobody_are_kept(fields):
    """Their mean gain is 1 / 32, which is above the noise of the target."""
    source = from_arrays(
        load(ROOT / "tests/data/idle_station_rank1.npz")["channels"], serving=[0] * 3
    )
    network, report = compress(source, Request(**fields))
    assert report.max_link_error < (1e-5 if "ranks" in fields else 0.5)
    slot = Slot.of(network, Grid.of(), noise_power=0.1, serving=[0, 1, 1])
    np.testing.assert_allclose(
        slot_sinr(network, slot), 0.476, rtol=1e-3 if "ranks" in fields else 0.5
    )


def test_a_network_of_one_station_has_no_handover():
    source = from_arrays(**sample_arrays(users=2, stations=1, tx=8, clusters=2, rays=2))
    uses = compress(source, Request(Conditions(**CONDITIONS), scope="any"))[1].uses
    assert [use for use in USES if not uses[use].streams] == ["handover"]
