import numpy as np
import pytest

from csistore.channel import Shape, make_link
from csistore.store.link_files import read_link, write_link
from csistore.store.objects import Folder
from tests.support.data import noise
from tests.support.rays import plane_waves


@pytest.mark.parametrize("others", [0, 2], ids=["waves alone", "beside paths of rank 2"])
@pytest.mark.parametrize("polarisations", [(1, 1), (1, 2), (2, 1), (2, 2)])
def test_plane_waves_take_no_more_memory_than_the_cache_expects(tmp_path, polarisations, others):
    slices = plane_waves(*(((x, 2, 4), (0, 1, 2)) for x in polarisations), 10, seed=0)
    _, rx, tx = slices.shape
    slices[:others] = noise(others, rx, 2) @ noise(others, 2, tx)
    link, objects = make_link(np.moveaxis(slices, 0, -1)), Folder(tmp_path)
    file = write_link(objects, "id", 0, 0, "upload", link, 0, as_waves=True)
    found = read_link(objects, "id", file, Shape(1, 1, rx, tx, 10))
    assert found.nbytes <= file.decoded_bytes
    np.testing.assert_allclose(found.slices(), slices, atol=1e-5)
