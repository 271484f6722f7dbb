"""Links of every form survive being packed into flat arrays."""

import numpy as np
import pytest

from csistore.channel.blocks import LinkBlock, LinkStack, in_blocks
from tests.support.networks import BASES, SAMPLINGS, gaussian, random_case

FIELDS = "paths", "delays", "dopplers", "path_basis", "rx_basis", "tx_basis", "time_basis", "owners"


def links_of(seed, bases="antennas", kind="paths"):
    network = random_case(np.random.default_rng(seed), (30, 1, 3, 5, 6), bases, kind).network
    links = network.column(np.arange(30), 0)
    return {user: link for user, link in links if len(link.paths)}


def assert_holds(block, links):
    assert block.users.tolist() == list(links)
    for user, found in block:
        link = links[user]
        assert type(found.core) is type(link.core)
        for ours, theirs in zip(found.core.arrays, link.core.arrays, strict=True):
            np.testing.assert_array_equal(ours, theirs)
        for name in FIELDS:
            np.testing.assert_array_equal(getattr(found, name), getattr(link, name))


@pytest.mark.parametrize("kind", SAMPLINGS)
@pytest.mark.parametrize("bases", BASES)
def test_a_block_gives_back_its_links_also_when_cut_and_joined(bases, kind):
    links = links_of(1, bases, kind)
    block = LinkBlock.of_links(0, links.items())
    assert_holds(block, links)
    np.testing.assert_allclose(block.energies, [x.core.energy for x in links.values()], rtol=1e-6)
    even, odd = (block.of_users(np.arange(start, 30, 2)) for start in (0, 1))
    assert_holds(odd, {user: link for user, link in links.items() if user % 2})
    assert_holds(LinkBlock.joined([odd, even]), links)
    assert_holds(block.take(np.arange(3, 9)), dict(list(links.items())[3:9]))
    assert [block.link_of(user) is not None for user in range(31)] == [
        x in links for x in range(31)
    ]


@pytest.mark.parametrize("seed", range(5))
def test_a_stack_has_each_links_tensor(seed):
    links = links_of(seed)
    stack = LinkBlock.of_links(0, links.items()).stack(6, 3, 5)
    for link, slices, delays in zip(links.values(), stack.slices, stack.delays, strict=True):
        np.testing.assert_allclose(slices, link.tensor(6).transpose(2, 0, 1), atol=1e-6)
        np.testing.assert_array_equal(delays[link.paths], link.delays)


def test_a_block_of_a_stack_leaves_out_empty_paths_and_silent_links():
    rng = np.random.default_rng(0)
    is_there = np.array([[1, 0, 1], [0, 0, 0], [0, 1, 0]])
    slices = (gaussian(rng, 3, 3, 2, 4) * is_there[..., None, None]).astype(np.complex64)
    stack = LinkStack(np.array([4, 5, 9]), slices, delays=rng.random((3, 3)) * is_there)
    block = LinkBlock.of_stack(0, stack)
    assert {user: link.paths.tolist() for user, link in block} == {4: [0, 2], 9: [1]}
    again = block.stack(3, 2, 4)
    np.testing.assert_array_equal(again.slices, slices[[0, 2]])
    np.testing.assert_array_equal(again.delays, stack.delays[[0, 2]])
    assert again.dopplers is None
    assert LinkBlock.of_stack(0, stack, keep_empty_paths=True).sizes.paths.tolist() == [3, 3]


def test_blocks_stay_within_their_size_unless_one_link_is_larger():
    links = links_of(2)
    blocks = list(in_blocks(0, links.items(), 1000))
    assert_holds(LinkBlock.joined(blocks), links)
    sizes = [sum(links[user].nbytes for user in block.users) for block in blocks]
    assert all(size <= 1000 or len(x) == 1 for size, x in zip(sizes, blocks, strict=True))
    assert len(blocks) < len(links)
