"""Blocks of every form through the bytes of their file."""

import numpy as np
import pytest

from csistore.channel import Sampling, Shape, make_link
from csistore.channel.blocks import LinkBlock
from csistore.channel.intake import make_sampled_link
from csistore.channel.samples.joining import joined_block, joined_link
from csistore.channel.waves import blocks as wave_blocks
from csistore.channel.waves.blocks import SeparatedBlock
from csistore.channel.waves.plane_waves import WaveFactors
from csistore.store import block_format
from csistore.store.block_files import ContentChecksum, link_bytes
from csistore.store.block_format import BlockFile
from tests.support.data import noise
from tests.support.rays import plane_waves

RNG = np.random.default_rng(0)


def through_a_file(links, shape, dense_bytes=1 << 40):
    averaging = np.arange(2.0 * len(links.users)).reshape(-1, 2)
    data = block_format.encode(BlockFile(links, averaging), dense_bytes)
    found = block_format.decode(data, links.rest.station, shape)
    np.testing.assert_array_equal(found.averaging, averaging)
    return found.links


def assert_same_blocks(found, expected):
    np.testing.assert_array_equal(found.users, expected.users)
    np.testing.assert_array_equal(found.sizes, expected.sizes)
    for name, values in expected.arrays.items():
        assert found.arrays[name].dtype == values.dtype
        np.testing.assert_array_equal(found.arrays[name], values, err_msg=name)


def series_link(rng, snapshots, form):
    """Of 6 x 8 x 3, with slices that are missing at some snapshots."""
    x = noise(6, 8, 3, snapshots) * rng.normal(size=(3, snapshots))
    if form == "modes":
        x = x[..., :1] * np.exp(1j * np.arange(snapshots))
    elif form == "factors":
        x = x[:1] * x[:, :1]
    x = x * (rng.random((3, snapshots if form != "modes" else 1)) < 0.7)
    delays = rng.random((3, snapshots) if rng.random() < 0.5 else 3) if rng.random() < 0.8 else None
    sampling = Sampling.of((6, 8, 3), times=np.arange(snapshots))
    return make_sampled_link(sampling, x, delays, np.arange(3.0))


@pytest.mark.parametrize("dense_bytes", [1, 1 << 40], ids=["deflated", "as it is"])
def test_links_of_every_form_come_back_bit_for_bit(dense_bytes):
    rng, tones = np.random.default_rng(0), Sampling.of((6, 8, 40), np.arange(40.0))
    links = [series_link(rng, 16, form) for form in 3 * ["slices", "modes", "factors"]]
    links += [
        make_link(noise(6, 8, 5) * [1, 0, 1, 1, 0], delays=rng.random(5)),
        make_link(left=noise(4, 6, 1), right=noise(4, 1, 8), dopplers=rng.random(4)),
        make_sampled_link(tones, noise(6, 8, 2) @ noise(2, 40)),
    ]
    block = LinkBlock.of_links(3, zip(range(5, 500, 7), links, strict=False))
    assert all(block.arrays[name].size for name in ("right", "path_basis", "time_basis"))
    found = through_a_file(SeparatedBlock(block), Shape(500, 4, 6, 8, 40), dense_bytes)
    assert_same_blocks(found.rebuilt(), block)


@pytest.mark.parametrize("seed", range(8))
def test_runs_of_snapshots_join_in_a_block_as_they_do_link_by_link(seed):
    rng, runs, by_user = np.random.default_rng(seed), [], {}
    for first, length, users in (0, 1, range(9)), (1, 5, range(4)), (3, 2, [5, 8]), (7, 3, [1, 9]):
        forms = rng.choice(["slices", "modes", "factors"], len(users), p=[0.6, 0.3, 0.1])
        links = [(x, series_link(rng, length, form)) for x, form in zip(users, forms, strict=True)]
        runs.append((first, block := LinkBlock.of_links(0, links)))
        for user, link in block:
            by_user.setdefault(user, {})[first] = link
    expected = [(user, joined_link(by_user[user], 11, 6, 8)) for user in sorted(by_user)]
    found = joined_block([run for run in runs[::-1] if len(run[1])], 11)
    assert_same_blocks(found, LinkBlock.of_links(0, expected))


def rays(polarisations, seed, rows=2):
    return plane_waves(*(((x, rows, 8 // rows), (0, 1, 2)) for x in polarisations), 10, seed=seed)


@pytest.mark.parametrize("others", [0, 2], ids=["waves alone", "beside paths of rank 2"])
@pytest.mark.parametrize("polarisations", [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_plane_waves_take_no_more_memory_than_the_cache_expects(polarisations, others):
    slices = rays(polarisations, seed=0)
    _, rx, tx = slices.shape
    slices[:others] = noise(others, rx, 2) @ noise(others, 2, tx)
    block = LinkBlock.of_links(0, [(0, make_link(np.moveaxis(slices, 0, -1)))])
    found = through_a_file(SeparatedBlock.of(block), Shape(1, 1, rx, tx, 10)).link(0)
    assert found.nbytes <= link_bytes(block)[0]
    np.testing.assert_allclose(found.slices(), slices, atol=1e-5)


def test_small_links_on_different_arrays_give_up_their_waves_in_few_searches(monkeypatch):
    def find_waves(form, find=wave_blocks.find_waves):
        searches.append(form.shape[0])
        return find(form)

    x = np.array([rays((2, 2), seed, rows=(2, 4)[seed % 2]) for seed in range(60)])
    x[::5] = noise(*x[::5].shape)
    x[1, 3], x[2, :2], searches = noise(16, 16), noise(2, 16, 1) @ noise(2, 1, 16), []
    delays = RNG.random((60, 10))
    links = [(u, make_link(np.moveaxis(x[u], 0, -1), delays=delays[u])) for u in range(60)]
    monkeypatch.setattr(wave_blocks, "find_waves", find_waves)
    separated = SeparatedBlock.of(LinkBlock.of_links(0, links))
    assert len(searches) <= 4
    assert sum(len(group.users) for group in separated.rays) == 48 * 10 - 3

    stored = through_a_file(separated, Shape(60, 1, 16, 16, 10))
    stack = stored.rebuilt().stack(10, 16, 16)
    np.testing.assert_allclose(stack.slices, x, atol=2e-5)
    np.testing.assert_array_equal(stack.delays, delays)
    for link in stored.link(3), stored.rebuilt().of_users(np.array([0, 3, 4])).link(1):
        assert isinstance(link.core, WaveFactors)
        np.testing.assert_allclose(link.core.waves.form().dense().slices, x[3], atol=2e-5)
    assert not isinstance(stored.link(2).core, WaveFactors)


@pytest.mark.parametrize("shape", [(1, 8, 1), (1, 32, 5), (4, 32, 24), (8, 1, 3), (1, 2, 3)])
def test_links_without_plane_waves_are_never_searched(shape, monkeypatch):
    monkeypatch.setattr(wave_blocks, "find_waves", None)
    block = LinkBlock.of_links(0, enumerate(map(make_link, noise(50, *shape))))
    assert SeparatedBlock.of(block).rest is block


def test_the_checksum_of_a_key_sees_the_links_but_not_how_they_are_cut():
    def checksum(x, *cuts):
        content, block = ContentChecksum(), LinkBlock.of_links(0, enumerate(map(make_link, x)))
        for positions in np.split(np.arange(len(block)), cuts):
            content.add(block.take(positions), 0)
        return content.values

    x = noise(6, 2, 3, 2)
    assert checksum(x) == checksum(x, 1, 4)
    assert checksum(x) != checksum(x[::-1])
    assert checksum(x * (np.arange(6) > 0)[:, None, None, None]) != checksum(x[1:])
