"""What an import had to assume, because neither the file nor the request settles it."""

from typing import NamedTuple


class Assumption(NamedTuple):
    """A warning that names the parameter which settles it.

    `changes_answers` says that compressions and queries of the data set should repeat it.
    """

    text: str
    changes_answers: bool
