"""Lists in a query: how they may be spelt, and that their length costs Python nothing."""

import sys

import pytest

from csistore.errors import InvalidInputError
from csistore.queries.channels import ChannelQuery
from csistore.queries.fields import validated
from csistore.queries.sinr import SinrQuery


@pytest.mark.parametrize(
    "users", [[3, 1], [3.0, 1.0], [[3, 1]], [[3], [1]], [[[3]], [[1]]], [3, [1]], ["3", "1"]]
)
def test_a_list_may_be_a_row_or_a_column(users):
    assert validated(ChannelQuery, {"users": users}).users == [3, 1]


@pytest.mark.parametrize(
    "users", [True, [0, True], [[0], [False]], [0, [True]], [[0, 1], [2, 3]], [0, 0.5], [0, -1]]
)
def test_what_is_no_list_of_indices_is_refused_by_name(users):
    with pytest.raises(InvalidInputError, match=r"^users"):
        validated(ChannelQuery, {"users": users})


def test_a_long_list_is_refused_for_its_first_fault():
    with pytest.raises(InvalidInputError, match=r"^users\.1: [^:]*$"):
        validated(ChannelQuery, {"users": [0] + [-1] * 100_000})


def test_no_python_function_is_called_for_each_entry():
    def calls(count):
        row, events = list(range(1, count)), []
        fields = {"users": row, "serving": [[x] for x in row], "noise_power": row, "eesm_beta": row}
        sys.setprofile(lambda _, event, __: events.append(event))
        try:
            validated(SinrQuery, fields)
        finally:
            sys.setprofile(None)
        return len(events)

    assert calls(10_000) < calls(10) + 1000
