"""Any password reaches a real PostgreSQL, and one that breaks a URL is refused unseen."""

from urllib.parse import quote

import pytest

from csistore.errors import SetupError, UnavailableError
from csistore.settings import Settings
from csistore.store.catalogue.database import catalogue_url
from csistore.store.store import open_store
from tests.cluster.compose import PASSWORD, add_catalogue, catalogue_variables
from tests.support.backends import Postgres


@pytest.fixture(scope="module")
def postgres(tmp_path_factory):
    with Postgres(tmp_path_factory.mktemp("compose")) as server:
        add_catalogue(server)
        yield server


@pytest.mark.parametrize("service", ["api", "worker"])
def test_the_compose_file_hands_over_any_password(postgres, service, tmp_path, monkeypatch):
    def open_with(password):
        for name, value in catalogue_variables(service, postgres, password).items():
            monkeypatch.setenv(name, value)
        settings = Settings(data_dir=tmp_path)
        assert catalogue_url(settings).host == "127.0.0.1"
        with open_store(settings):
            pass

    with pytest.raises(UnavailableError, match="password authentication failed"):
        open_with("another")
    open_with(PASSWORD)


@pytest.mark.parametrize("password", ["p@secret", "p@secret/w:rd", "p@s:secret", "p@secret?"])
def test_a_password_that_breaks_the_url_is_refused_and_not_shown(password):
    with pytest.raises(SetupError, match="PGPASSWORD") as refusal:
        catalogue_url(Settings(database_url=f"postgresql://me:{password}@127.0.0.1/csistore"))
    assert "secret" not in str(refusal.value)


def test_a_port_that_is_no_number_is_refused():
    with pytest.raises(SetupError, match="host:port"):
        catalogue_url(Settings(database_url="postgresql://me@127.0.0.1:port/csistore"))


@pytest.mark.parametrize("user", ["me", "me@server"])
@pytest.mark.parametrize("rest", ["csistore", "a@b", "csistore?sslrootcert=/a@b/ca.pem"])
def test_an_encoded_password_is_taken_whatever_else_has_an_at_sign(user, rest):
    text = f"postgresql://{user}:{quote(PASSWORD, safe='')}@127.0.0.1:5432/{rest}"
    url = catalogue_url(Settings(database_url=text))
    assert (url.username, url.password, url.host) == (user, PASSWORD, "127.0.0.1")
