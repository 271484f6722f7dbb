"""Programs written against tests/data/openapi.json keep working. It may only ever be added to."""

import copy
import json

import pytest

from tests.support.data import ROOT

PROMISED = json.loads((ROOT / "tests/data/openapi.json").read_text())

PROSE = {"description", "examples", "info", "summary", "tags", "title"}
OPEN_TO_ADDITIONS = {"content", "paths", "properties", "responses", "schemas"}


def breaks(old, new, at=("",)):
    """Where `new` differs from `old` by more than prose and optional additions."""
    if at[-1] == "parameters":
        old, new = ({x["name"]: x for x in listed} for listed in (old, new))
        yield from ((*at, name) for name in new.keys() - old.keys() if new[name]["required"])
    elif isinstance(old, dict) and isinstance(new, dict):
        if at[-1] not in OPEN_TO_ADDITIONS and at[-2:-1] != ("paths",):
            yield from ((*at, name) for name in new.keys() - old.keys() - PROSE - {"parameters"})
    elif at[-1] == "anyOf" and len(old) <= len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    else:
        grows = at[-1] == "enum" or (
            at[-1] == "required" and str(at[-2]).endswith(("View", "Answer"))
        )
        if not (set(old) <= set(new) if grows else old == new):
            yield at
        return
    for name in old.keys() - (PROSE if at[-1] != "properties" else set()):
        if name == "minItems" and name not in new and any(str(x).endswith("Query") for x in at):
            continue  # a query that takes an empty list too refuses nothing that it took
        yield from breaks(old[name], new[name], (*at, name)) if name in new else [(*at, name)]


def test_the_api_keeps_what_it_promised(service):
    assert list(breaks(PROMISED, service.call("GET", "/openapi.json").json())) == []


def schema(document, name):
    return document["components"]["schemas"][name]


def times_of_a_query(document):
    return schema(document, "SinrQuery")["properties"]["times"]["anyOf"][0]


@pytest.mark.parametrize(
    ("change", "breaking"),
    [
        (lambda x: x["paths"].pop("/v1/datasets/import"), True),
        (lambda x: x["paths"]["/v1/datasets"]["get"]["parameters"].pop(), True),
        (lambda x: schema(x, "DatasetView")["properties"].pop("description"), True),
        (lambda x: schema(x, "DatasetView")["required"].pop(), True),
        (lambda x: schema(x, "NewDataset")["required"].append("name"), True),
        (lambda x: schema(x, "SinrQuery")["properties"]["streams"].update(default=2), True),
        (lambda x: schema(x, "SinrQuery")["properties"]["streams"].update(multipleOf=2), True),
        (lambda x: schema(x, "NewCompression")["properties"]["model"]["enum"].pop(), True),
        (lambda x: schema(x, "NewCompression")["properties"]["model"]["enum"].append("cp"), False),
        (lambda x: schema(x, "SinrQuery")["properties"].update(novelty={}), False),
        (lambda x: x["paths"]["/v1/datasets"].update(patch={}), False),
        (lambda x: times_of_a_query(x).pop("minItems"), False),
        (lambda x: times_of_a_query(x).update(minItems=2), True),
    ],
)
def test_the_comparison_tells_breaks_from_additions(change, breaking):
    change(changed := copy.deepcopy(PROMISED))
    assert any(breaks(PROMISED, changed)) == breaking
