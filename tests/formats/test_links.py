"""A drop's blocks hold what its links do, whatever the kind of data and the order of its axes."""

import io
import tracemalloc
from dataclasses import fields

import numpy as np
import pytest

from csistore.channel import Link
from csistore.channel.blocks import BLOCK_BYTES
from csistore.errors import InvalidInputError
from csistore.formats import links
from csistore.formats.containers import lazy
from csistore.formats.containers.detection import Container, read_container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, Drop, read_drop
from tests.support.data import noise, npz

KINDS = "paths", "factors", "per station", "series", "response", "response series", "evaluated"
CELLS = "paths", "series", "response", "evaluated"


@pytest.fixture
def opened():
    with Workspace() as workspace:
        yield lambda arrays, **options: read_drop(
            read_container(io.BytesIO(npz(**arrays)), workspace), Choices(**options), workspace
        )


def random_link(rng, shape):
    """(rx, tx, path, snapshot): noise, or of low rank over antennas, paths or time."""

    def normal(*sizes):
        return rng.normal(size=sizes) + 1j * rng.normal(size=sizes)

    (rx, tx, paths, snapshots), rank = shape, rng.integers(1, 3)
    times = normal(paths, snapshots, rank) @ normal(paths, rank, rx * tx)
    rays = normal(paths, snapshots, rx, rank) @ normal(paths, snapshots, rank, tx)
    forms = [
        normal(*shape),
        rays.transpose(2, 3, 0, 1),
        times.transpose(2, 0, 1).reshape(shape),
        np.einsum("pk,rtks->rtps", normal(paths, rank), normal(rx, tx, rank, snapshots)),
        np.einsum("r,t,p,s->rtps", *map(normal, shape)),
        np.zeros(shape),
    ]
    link = forms[rng.integers(len(forms))] * 10 ** rng.uniform(-20, 10)
    if rng.random() < 0.4:
        link[:, :, rng.random(paths) < 0.3] = 0
        link[:, :, rng.random((paths, snapshots)) < 0.1] = 0
    return link


def random_file(kind, rng):
    """Its arrays, its options, and the truth as (user, station, rx, tx, sample, snapshot)."""
    users, stations = rng.integers(2, 10), rng.integers(1, 3)
    rx, tx, paths = rng.choice([1, 2, 6]), rng.choice([1, 4, 12]), rng.choice([1, 3, 9])
    is_series = "series" in kind or (kind == "evaluated" and rng.random() < 0.5)
    snapshots = rng.choice([2, 7, 16, 67], p=[0.3, 0.3, 0.3, 0.1]) if is_series else 1
    shape = users, stations, rx, tx, paths, snapshots
    truth = np.reshape([random_link(rng, shape[2:]) for _ in range(users * stations)], shape)
    truth = truth.astype(rng.choice(["<c8", ">c8", "<c16"]))
    if kind == "factors":
        rank, seed = rng.integers(1, 5), rng.integers(1000)
        left = noise(users, stations, paths, rx, rank, seed=seed)
        right = noise(users, stations, paths, rank, tx, seed=seed + 1)
        left[rng.random(left.shape[:3]) < 0.3] = 0
        left[rng.random(users) < 0.5, ..., 1:] = 0
        truth = np.moveaxis(left.astype(complex) @ right, 2, -1)[..., None]

    timing, stored = {}, truth.copy()
    for name, scale in ("delays", rng.choice([1e-7, 1.0])), ("dopplers", 100):
        is_needed = (kind, name) == ("evaluated", "delays")
        if is_needed or (kind in ("paths", "factors", "series") and rng.random() < 0.7):
            own = np.where(rng.random(2) < [0.4, 0.5], [rx, snapshots], 1)
            timing[name] = scale * rng.random((users, stations, own[0], 1, paths, own[1]))
            timing[name][0] = timing[name][0, :, :1, :, :, :1]  # one user's are all shared
    if kind in ("paths", "series", "evaluated") and paths > 1:  # some links end in padding
        is_padded = rng.random((users, stations)) < 0.2
        stored[is_padded, :, :, -1], truth[is_padded, :, :, -1] = np.nan, 0
        for values in timing.values():
            values[is_padded, :, :, -1] = np.nan

    options = {"snapshot_interval": 1e-3} if is_series else {}
    if "response" in kind:
        options["subcarrier_spacing"] = 3e4
    if kind == "evaluated":
        options["frequencies"] = hertz = np.linspace(-1e6, 1e6, rng.choice([2, 24]))
        turns = np.nan_to_num(timing["delays"])[..., None] * hertz
        truth = (truth[..., None] * np.exp(-2j * np.pi * turns)).sum(4).swapaxes(4, 5)
    if kind == "factors":
        timing = {name: x[:, :, :, 0, :, 0].mT for name, x in timing.items()}  # (..., path, rx)
        return {"left": left, "right": right, **timing}, {}, truth
    if kind == "per station":
        arrays = {f"arr_{station}": stored[:, station, ..., 0] for station in range(stations)}
        return arrays, {"axes": "user,rx,tx,path"} if stations == 1 else {}, truth

    axes = ["user", "station", "rx", "tx", "frequency" if "response" in kind else "path", "time"]
    order = rng.permutation(6) if rng.random() < 0.5 else np.arange(6)
    if rng.random() < 0.25:
        order, options["direction"] = np.arange(6), "uplink"
        truth = truth.transpose(1, 0, 3, 2, 4, 5)
    arrays = {name: x.transpose(order).copy() for name, x in (timing | {"H": stored}).items()}
    for name in timing:  # timing that does not change has no snapshot axis
        if timing[name].shape[5] == 1:
            arrays[name] = arrays[name].squeeze(order.tolist().index(5))
    options["axes"] = ",".join(axes[position] for position in order)
    if rng.random() < 0.2:
        arrays["H"] = np.stack([arrays["H"].real, arrays["H"].imag], -1)
        options["axes"] += ",part"
    return arrays, options | {"variable": "H"}, truth


def assert_same_link(found, wanted):
    assert type(found.core) is type(wanted.core)
    pairs = [(getattr(found, x.name), getattr(wanted, x.name)) for x in fields(Link)[1:]]
    for ours, theirs in [*pairs, *zip(found.core.arrays, wanted.core.arrays, strict=True)]:
        assert (ours is None) == (theirs is None)
        if ours is not None:
            rtol = 1e-14 if ours.dtype == np.float64 else 0  # a mean may be summed in any order
            np.testing.assert_allclose(ours, theirs, rtol=rtol, strict=True)


def places(drop):
    spans = drop.sampling.cut(range(drop.sampling.snapshots))
    return [(station, span) for span in spans for station in range(drop.shape.stations)]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", KINDS)
def test_blocks_hold_the_links_warnings_and_averaging_of_single_reads(
    kind, seed, opened, monkeypatch
):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    arrays, options, truth = random_file(kind, rng)
    monkeypatch.setattr(lazy, "_GAP_BYTES", rng.choice([0, 1 << 15]))
    monkeypatch.setattr(lazy, "_SPAN_BYTES", rng.choice([3000, 1 << 20]))
    monkeypatch.setattr(links, "_BATCH_BYTES", rng.choice([20_000, 1 << 24, 1 << 24]))
    batched, single = opened(arrays, **options), opened(arrays, **options)
    for station, span in places(batched):
        found = {
            user: (link, figures)
            for block, averaging in batched.blocks_with_averaging(station, span)
            for (user, link), figures in zip(block, averaging, strict=True)
        }
        wanted = truth[:, station, ..., span.start : span.stop]
        assert list(found) == np.flatnonzero(wanted.any((1, 2, 3, 4))).tolist()
        for user in range(batched.shape.users):
            link, averaging = single.link_and_averaging(user, station, span)
            if user not in found:
                assert not len(link.paths)
                continue
            assert_same_link(found[user][0], link)
            np.testing.assert_allclose(found[user][1], averaging, rtol=1e-9)
            tensor = np.stack([link.at(t).tensor(truth.shape[4]) for t in range(len(span))], -1)
            assert abs(tensor - wanted[user]).max() <= 1e-5 * abs(wanted[user]).max()
    assert batched.warnings() == single.warnings()


@pytest.mark.parametrize("is_ragged", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", CELLS)
def test_blocks_of_cells_hold_their_links(kind, seed, is_ragged):
    rng, snapshots = np.random.default_rng(seed), 5 if kind == "series" else 1
    gains, delays = np.empty((2, 7, 2), object)
    for pair in np.ndindex(gains.shape):
        paths = rng.integers(1, 4) if is_ragged and kind != "response" else 3
        gains[pair] = random_link(rng, (2, 4, paths, snapshots)).astype(np.complex64)
        delays[pair] = 1e-7 * rng.random((2, 4, paths) if seed % 2 else paths)
        if rng.random() < 0.3:
            gains[pair] = delays[pair] = np.zeros((0, 0))
    arrays = {"channels": gains} | ({} if kind == "response" else {"delays": delays})
    options = {"response": {"subcarrier_spacing": 1e4}, "evaluated": {"frequencies": [0, 1e6]}}
    choices = Choices(direction="uplink" if seed > 1 else None, **options.get(kind, {}))
    batched, single = (read_drop(Container(".npz", arrays), choices, Workspace()) for _ in "12")
    assert batched.is_stacked == (kind == "response" or not is_ragged)
    for station in range(batched.shape.stations):
        found = {user: link for block in batched.blocks(station) for user, link in block}
        wanted = {user: single.link(user, station) for user in range(single.shape.users)}
        assert list(found) == [user for user, link in wanted.items() if len(link.paths)]
        for user, link in found.items():
            assert_same_link(link, wanted[user])
    assert batched.warnings() == single.warnings()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", KINDS)
def test_blocks_refuse_the_first_faulty_link_as_single_reads_do(kind, seed, opened):
    rng = np.random.default_rng([KINDS.index(kind), seed, 1])
    arrays, options, _ = random_file(kind, rng)
    name = rng.choice(list(arrays))
    faults = [np.nan, 1e9] if name in ("delays", "dopplers") else [np.inf, 1e30]
    arrays[name][rng.random(arrays[name].shape) < 0.3] = rng.choice(faults)

    def refusal(read):
        drop = opened(arrays, **options)
        try:
            for place in places(drop):
                read(drop, *place)
        except InvalidInputError as error:
            return str(error)
        return drop.warnings()

    by_link = refusal(lambda drop, *at: [drop.link(x, *at) for x in range(drop.shape.users)])
    assert refusal(lambda drop, *at: list(drop.blocks(*at))) == by_link


@pytest.mark.parametrize(
    ("name", "fault", "words"),
    [
        ("channels", np.nan, r"channel holds NaN or infinity, first at index \(0, 3, 1\)"),
        ("channels", 1e30, r"The largest value of channel is 1e\+30"),
        ("delays", np.nan, "delays holds NaN.* for path 1"),
        ("delays", 300, "delays reaches 300 s"),
    ],
)
def test_a_refusal_names_the_link_within_a_batch(name, fault, words, opened):
    arrays = {"channels": noise(40, 2, 1, 4, 2), "delays": np.full((40, 2, 2), 1e-7)}
    arrays[name][23, 1].flat[-1] = fault
    with pytest.raises(InvalidInputError, match=f"^User 23, station 1: {words}"):
        list(opened(arrays).blocks(1))


@pytest.mark.parametrize("options", [{}, {"snapshot_interval": 1.0}, {"frequencies": [0, 1e6]}])
def test_a_file_without_paths_has_no_blocks(options, opened):
    arrays = {"channels": np.zeros((5, 2, 2, 8, 0), complex), "delays": np.zeros((5, 2, 0))}
    assert list(opened(arrays, **options).blocks(1)) == []


def test_factors_without_paths_or_rank_have_no_blocks(opened):
    for paths, rank in (0, 1), (3, 0):
        sides = {"left": np.ones((5, 2, paths, 2, rank)), "right": np.ones((5, 2, paths, rank, 8))}
        assert list(opened(sides).blocks(1)) == []


@pytest.mark.parametrize("kind", KINDS)
def test_small_links_are_not_read_one_by_one(kind, opened, monkeypatch):
    monkeypatch.setattr(links, "_BATCH_BYTES", 1 << 30)
    monkeypatch.delattr(Drop, "link_and_averaging")
    for seed in range(4):
        arrays, options, truth = random_file(kind, np.random.default_rng(seed))
        if len(truth) > 1:
            drop = opened(arrays, **options)
            users = [user for block in drop.blocks(0, places(drop)[0][1]) for user in block.users]
            assert users == np.flatnonzero(truth[:, 0].any((1, 2, 3, 4))).tolist()


@pytest.mark.parametrize(
    ("shape", "options"),
    [((40_000, 2, 1, 32, 2), {}), ((1500, 1, 1, 2, 1, 64), {"snapshot_interval": 1.0})],
    ids=["paths", "a series whose profiles outweigh it"],
)
def test_memory_is_bounded_by_a_block_and_blocks_are_well_filled(shape, options, opened):
    channels = np.broadcast_to(noise(1, *shape[1:]), shape)
    drop = opened({"channels": channels}, **options)
    tracemalloc.start()
    try:
        sizes = [block.nbytes for block in drop.blocks(0)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 5 * BLOCK_BYTES < sum(sizes)
    assert all(BLOCK_BYTES / 2 <= size <= BLOCK_BYTES for size in sizes[:-1])
