from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

pytest.register_assert_rewrite("tests.support")

from csistore.sinr.kernel import PARTS, caching  # noqa: E402
from tests.support.data import CLUSTERS, load, noise  # noqa: E402
from tests.support.service import Service  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Fill the user's cache with the kernel before any test's clock runs."""
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(caching.fill, PARTS))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One service for the tests that need no settings of their own."""
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture(scope="session")
def exported(service):
    """A small archive of today's format."""
    delays = 1e-7 * noise(3, 2, 4).real ** 2
    dataset = service.upload(channels=1e-6 * noise(3, 2, 2, 8, 4), delays=delays)
    compression = service.compress(dataset, max_link_error=0.1)
    return service.call("GET", f"{compression}/archive").content


@pytest.fixture(scope="session")
def clusters():
    return load(CLUSTERS)
