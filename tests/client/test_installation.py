"""The two distributions, as far as that can be told without installing them."""

import tomllib

import pytest

from csistore.errors import SetupError
from csistore.installation import needs_full_package
from tests.support.data import ROOT


def test_the_light_distribution_asks_for_nothing_that_the_full_one_does_not():
    full, light = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "client")
    )
    assert set(light["dependencies"]) < set(full["dependencies"])
    for field in "requires-python", "scripts":
        assert light[field] == full[field]


def test_both_distributions_together_must_have_one_version(tmp_path, monkeypatch):
    def install(name, version):
        (folder := tmp_path / f"{name.replace('-', '_')}-0.dist-info").mkdir(exist_ok=True)
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")

    install("csistore", "7.0")
    install("csistore-client", "7.0")
    monkeypatch.syspath_prepend(tmp_path)
    with needs_full_package("This"):
        install("csistore-client", "7.1")
    with pytest.raises(SetupError, match=r"7\.0 and csistore-client 7\.1"), needs_full_package("X"):
        pass


def test_a_missing_dependency_is_not_blamed_on_the_light_distribution():
    with pytest.raises(ModuleNotFoundError, match="a_dependency"), needs_full_package("This"):
        import a_dependency  # noqa: F401
