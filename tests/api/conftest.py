import pytest

from tests.support.data import CONDITIONS


@pytest.fixture(scope="session")
def scheduled(service, clusters):
    """A default compression, which takes seconds. Tests must leave it and its source in place."""
    return service.compress(service.upload(**clusters), conditions=CONDITIONS)
