import numpy as np

from csistore.jobs.compression import _in_user_bins


def test_the_chart_of_link_bytes_has_means_over_at_most_512_bins_of_users():
    few = np.arange(1024.0).reshape(2, 512)
    np.testing.assert_array_equal(_in_user_bins(few), few)
    np.testing.assert_array_equal(_in_user_bins(few.repeat(3, axis=1)), few)
    np.testing.assert_array_equal(_in_user_bins(np.full((2, 777), 5.0)), np.full((2, 512), 5.0))
