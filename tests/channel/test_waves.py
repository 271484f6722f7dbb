import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csistore.channel import make_link
from csistore.channel.waves.recovery import find_waves
from tests.support.data import CLUSTERS, RAYS, load, noise
from tests.support.rays import array_shapes, plane_waves


def found_in(slices):
    link = make_link(np.moveaxis(slices, 0, -1).astype(np.complex64))
    return find_waves(link.core)


@settings(max_examples=150)
@given(array_shapes, array_shapes, st.integers(0, 999), st.sampled_from([1e-20, 1e-6, 1e10]))
def test_rays_on_any_uniform_arrays_are_recovered(rx, tx, seed, scale):
    slices = scale * plane_waves(rx, tx, 12, seed)
    found = found_in(slices)
    if found is None:  # only where plane waves would take more room than the slices
        assert slices[0].size <= 6
        return
    waves, places = found
    assert places.tolist() == list(range(12))
    errors = np.linalg.norm((waves.form().dense().slices - slices) / scale, axis=(1, 2))
    assert (errors <= 2e-6 * np.linalg.norm(slices / scale, axis=(1, 2))).all()


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_every_order_of_ports_is_found_from_path_factors_too(order):
    slices = plane_waves(((2, 1, 2), order), ((2, 3, 5), order), 9, seed=0)
    left, values, right = np.linalg.svd(slices, full_matrices=False)
    waves, places = find_waves(
        make_link(left=left[..., :2] * values[:, None, :2], right=right[:, :2]).core
    )
    assert len(places) == 9
    assert sorted(waves.tx[:2]) == [3, 5]


@given(
    array_shapes,
    st.integers(0, 999),
    st.sampled_from([1e-4, 1e-3]),
    st.sampled_from(["noise", "element", "curvature"]),
)
def test_near_misses_are_not_taken_for_plane_waves(rx, seed, size, kind):
    slices = plane_waves(rx, ((2, 3, 4), (0, 1, 2)), 12, seed)
    spoiled = np.random.default_rng(seed).random(12) < 0.4
    misses = {
        "noise": slices + size * np.abs(slices).mean((1, 2), keepdims=True) * noise(*slices.shape),
        "element": slices * (1 + 5 * size * (np.arange(24) % 12 == 5)),
        "curvature": slices * np.exp(1j * size * (np.arange(24) % 4 - 1.5) ** 2),
    }[kind]
    assert found_in(misses) is None
    found = found_in(np.where(spoiled[:, None, None], misses, slices))
    assert ([] if found is None else found[1].tolist()) == np.flatnonzero(~spoiled).tolist()


def test_a_circular_array_clusters_and_noise_are_left_alone():
    angles = np.random.default_rng(0).uniform(0, 6, (10, 1))
    ring = np.exp(9j * np.cos(angles - np.linspace(0, 2 * np.pi, 16, endpoint=False)))
    assert found_in(noise(10, 2, 1) * ring[:, None]) is None
    assert found_in(noise(10, 4, 16)) is None
    assert find_waves(make_link(load(CLUSTERS)["channels"][0, 0]).core) is None


def test_every_ray_of_a_3gpp_drop_is_a_plane_wave():
    drop = load(RAYS)
    for pair in np.ndindex(3, 3):
        core = make_link(left=drop["left"][pair], right=drop["right"][pair]).core
        assert len(find_waves(core)[1]) == core.shape[0]
