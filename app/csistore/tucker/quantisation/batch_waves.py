"""Finding the links of a batch whose rays are all plane waves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from csistore.channel import Dense
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.waves.blocks import WaveBlock
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.channel.waves.recovery import find_waves, may_be_waves
from csistore.tucker.fit.batches import LinkBatch


def links_of_waves(batch: LinkBatch, block: LinkBlock) -> Iterator[tuple[Array, PlaneWaves]]:
    """Links between the same two arrays: their positions, and their rays one link after another.

    `block` is where the batch is from, and may know its rays. Otherwise the arrays are found from
    the rays of all links together, and again from the links that are left.
    """
    count, paths = len(batch.users), batch.is_listed.sum(1)
    is_left = np.ones(count, bool)
    for known in block.rays if isinstance(block, WaveBlock) else ():
        rays = known.of_users(batch.users)
        link_of_ray = batch.users.searchsorted(rays.users)
        is_whole = np.bincount(link_of_ray, minlength=count) == paths
        is_left &= ~is_whole
        if is_whole.any():
            yield np.flatnonzero(is_whole), rays.waves.take(is_whole[link_of_ray])

    # One path rules out most other links. The first might be a line of sight among clusters.
    is_left[is_left] = may_be_waves(Dense(batch.slices[is_left, paths[is_left] - 1]))
    while is_left.any():
        is_searched = batch.is_listed & is_left[:, None]
        if not (found := find_waves(Dense(batch.slices[is_searched]))):
            return
        waves, positions = found
        link_of_ray = np.nonzero(is_searched)[0][positions]
        is_whole = np.bincount(link_of_ray, minlength=count) == paths
        if not is_whole.any():
            return
        is_left &= ~is_whole
        gains = waves.gains * batch.norms[link_of_ray, None, None].astype(np.float32)
        yield np.flatnonzero(is_whole), replace(waves, gains=gains).take(is_whole[link_of_ray])
