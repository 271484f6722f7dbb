"""The client's keywords are the API's fields, typed and documented."""

import ast
import inspect
import re
import typing

import numpy as np
import pytest

from csistore import Client, Dataset, errors
from csistore.client.queries import Answer, Queries
from tests.support.data import ROOT, noise

DATASET = "/v1/datasets/{id}"
# These pick arrays out of a simulator's file, or repeat what the data set was declared with.
NOT_FOR_ARRAYS = {"variable", "batch", "snapshot", "subcarrier_spacing", "snapshot_interval"}

# For each method its route, the keywords that are no fields of it, and the fields that it lacks.
ROUTES = {
    Dataset.sinr: (f"{DATASET}/sinr", set(), set()),
    Dataset.sinr_with_effective: (f"{DATASET}/sinr", set(), set()),
    Dataset.csi: (f"{DATASET}/csi", set(), set()),
    Dataset.grants: (f"{DATASET}/grants", set(), set()),
    Dataset.grants_with_effective: (f"{DATASET}/grants", set(), set()),
    Dataset.gains: (f"{DATASET}/gains", set(), set()),
    Dataset.channels: (f"{DATASET}/channels", set(), set()),
    Dataset.paths: (f"{DATASET}/paths", {"dopplers"}, set()),
    Dataset.compress: (f"{DATASET}/compressions", {"wait"}, set()),
    Client.create: ("/v1/datasets", set(), set()),
    Client.import_file: ("/v1/datasets/import", {"file"}, set()),
    Client.import_archive: ("/v1/compressions/import", {"path"}, set()),
    Dataset.append_file: (f"{DATASET}/snapshots", {"file"}, set()),
    Dataset.put_link: (
        DATASET + "/links/{user}/{station}",
        {"channel", "left", "right", "times"},
        NOT_FOR_ARRAYS,
    ),
    Dataset.append: (
        f"{DATASET}/snapshots",
        {"channels", "times", "snapshots", "resume", "parallel"},
        NOT_FOR_ARRAYS - {"snapshot_interval"} | {"axes", "domain", "frequencies", "evaluate"},
    ),
    Client.upload: (
        "/v1/datasets/import",
        {"channels", "left", "right", "serving", "times", "resume", "parallel"},
        {"variable", "batch", "snapshot", "index_base"},
    ),
}
each_method = pytest.mark.parametrize("method", ROUTES, ids=lambda method: method.__name__)


@pytest.fixture(scope="module")
def openapi(service):
    return service.call("GET", "/openapi.json").json()


def fields_of(openapi, route):
    """The schema of each parameter and body field. Conditions may stand beside the others."""
    schemas = openapi["components"]["schemas"]
    operation = openapi["paths"][route].get("post") or openapi["paths"][route]["put"]
    fields = {x["name"]: x["schema"] for x in operation["parameters"] if x["in"] != "header"}
    if body := operation["requestBody"]["content"].get("application/json"):
        fields |= schemas[body["schema"]["$ref"].split("/")[-1]]["properties"]
    if "conditions" in fields:
        fields |= schemas["ConditionFields"]["properties"]
    return {name: schema for name, schema in fields.items() if name not in ("id", "format")}


def keywords_of(method):
    _, *parameters = inspect.signature(method).parameters.values()
    return {x.name: x.annotation for x in parameters if x.kind != x.VAR_KEYWORD}


def choices_of(annotation):
    options = annotation, *typing.get_args(annotation)
    literals = [x for x in options if typing.get_origin(x) is typing.Literal]
    return {choice for x in literals for choice in typing.get_args(x)}


@each_method
def test_the_keywords_and_their_choices_are_those_of_the_route(openapi, method):
    route, added, lacking = ROUTES[method]
    fields, keywords = fields_of(openapi, route), keywords_of(method)
    assert keywords.keys() - fields.keys() == added
    assert fields.keys() - keywords.keys() == lacking
    for name in fields.keys() & keywords.keys():
        options = fields[name].get("anyOf", [fields[name]])
        assert choices_of(keywords[name]) == {x for each in options for x in each.get("enum", [])}


@each_method
def test_help_explains_each_keyword_in_order(method):
    arguments = inspect.getdoc(method).partition("Raises:")[0]
    explained = re.findall(r"^    (\w+): \S", arguments, re.MULTILINE)
    assert [name for name in explained if name != "arrays"] == list(keywords_of(method))


def test_every_public_function_has_a_docstring():
    for package in "client", "cli":
        for file in (ROOT / "app/csistore" / package).glob("*.py"):
            nodes = ast.parse(file.read_text()).body
            public = [x for x in nodes if isinstance(x, ast.ClassDef) and x.name[0] != "_"]
            nodes += [member for each in public for member in each.body]
            for node in nodes:
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name[0] != "_":
                    is_overload = "overload" in map(ast.unparse, node.decorator_list)
                    assert is_overload or ast.get_docstring(node), f"{file.name}: {node.name}"


@pytest.mark.parametrize("name", [x for x in vars(Queries) if x[0] != "_" and x != "link"])
def test_a_query_needs_no_http_and_passes_every_keyword_on(name):
    asked = []

    class Recorder(Queries):
        def _answer(self, question, fields, arrays):
            asked.append((question, fields))
            return Answer([np.zeros(1) for _ in arrays], ["a warning"])

    method = getattr(Queries, name)
    keywords = keywords_of(method).keys() - {"dopplers"}  # which only picks from the answer
    fields = {keyword: number for number, keyword in enumerate(keywords)}
    with pytest.warns(errors.UnverifiedWarning, match="a warning") as caught:
        method(Recorder(), **fields)
    assert asked == [(name.removesuffix("_with_effective"), fields)]
    assert [each.filename for each in caught] == [__file__]


def test_an_unknown_keyword_is_refused_by_the_service_unless_it_is_none(client, tmp_path):
    x = noise(2, 1, 2, 4, 3, 1)
    np.savez(file := tmp_path / "drop.npz", channels=x)
    series = client.upload(x, snapshot_interval=1)
    for method, *arguments in [
        (series.sinr,),
        (series.sinr_with_effective, 1),
        (series.gains,),
        (series.channels,),
        (series.paths,),
        (series.compress,),
        (series.append_file, file),
        (client.import_file, file),
        (client.create,),
    ]:
        with pytest.raises(errors.InvalidInputError, match="tims: unknown field"):
            method(*arguments, tims=1)
    np.testing.assert_array_equal(series.gains(tims=None), series.gains())


def test_a_links_arrays_may_have_a_simulators_names(client):
    x, tau = noise(2, 4, 3), np.array([0, 1e-7, 3e-7])
    dataset = client.create(users=1, stations=1, rx_antennas=2, tx_antennas=4, paths=3)
    dataset.put_link(0, 0, H=x, tau=tau)
    expected = x @ np.exp(-2j * np.pi * 1e6 * tau)
    np.testing.assert_allclose(dataset.channels(frequencies=1e6)[0, 0, 0, 0], expected, atol=1e-4)
