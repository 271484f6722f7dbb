"""What a query may take: its limits, and the threads that compute it."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from csistore.channel import Runner
from csistore.limits import Limits

Answer: TypeAlias = dict[str, Any]  # arrays and `warnings` by name; the first is the main array

_JSON_NUMBER_BYTES = 24


@dataclass(frozen=True)
class Context:
    """Where a query is answered. By default in the calling thread, within the default limits.

    Attributes:
        runner: Its workers must be threads of this process.
        computing: Is held while a query computes, so that a service can bound how many do at once.
        as_json: Whether the answer will be written as JSON, in which numbers take more room.
    """

    limits: Limits = field(default_factory=Limits)
    runner: Runner = field(default_factory=Runner)
    computing: AbstractContextManager[Any] = field(default_factory=nullcontext)
    as_json: bool = False

    def check_size(self, reals: int, width: int) -> None:
        """Refuse an answer of so many real numbers, of `width` bytes each, if it is too large."""
        size = reals * (_JSON_NUMBER_BYTES if self.as_json else width)
        remedy = "Ask for less at a time, or in a binary format."
        self.limits.check("max_response_bytes", size, "The size of the answer in bytes", remedy)

    def check_work(self, work: int, fewer: str = "times or frequencies") -> None:
        """Refuse so many multiply-adds if they are too many, and advise to ask for `fewer`."""
        remedy = f"Ask for fewer {fewer} at once."
        self.limits.check("max_query_work", work, "The work in multiply-adds", remedy)
