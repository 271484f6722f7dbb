"""What one request may ask for. Each limit is a setting, checked before anything is allocated."""

from pydantic import BaseModel, ByteSize, PositiveInt

from csistore.errors import TooLargeError

_SPLIT = "Links are users times stations. Put some of the users into another data set."


class Limits(BaseModel):
    """docs/operations.md says what each one bounds."""

    max_body_bytes: ByteSize = ByteSize(64 << 30)
    max_decoded_bytes: ByteSize = ByteSize(64 << 30)
    max_expansion: PositiveInt = 100
    max_json_bytes: ByteSize = ByteSize(64 << 20)
    max_query_bytes: ByteSize = ByteSize(1 << 30)
    max_nesting: PositiveInt = 16
    max_variables: PositiveInt = 500_000
    max_links: PositiveInt = 5_000_000
    max_antennas: PositiveInt = 4096
    max_paths: PositiveInt = 8192
    max_frequencies: PositiveInt = 4096
    max_snapshots: PositiveInt = 10_000
    max_link_bytes: ByteSize = ByteSize(1 << 30)
    max_response_bytes: ByteSize = ByteSize(2 << 30)
    max_query_work: PositiveInt = 10**12
    max_queued_jobs: PositiveInt = 100
    max_heavy_requests: PositiveInt = 32

    def check(self, limit: str, amount: int, what: str, remedy: str = "") -> None:
        """Refuse an `amount` above the setting `limit`. `what` names it, to begin a sentence."""
        if amount > (allowed := getattr(self, limit)):
            raise TooLargeError(
                self.refusal(limit, f"{what} is {amount:,}, above {allowed:,}.", remedy)
            )

    @staticmethod
    def refusal(limit: str, cause: str, remedy: str = "") -> str:
        """The message of a refusal, which names the limit's environment variable."""
        return f"{cause} The limit is CSISTORE_{limit.upper()}. {remedy}".strip()

    def check_samples(self, frequencies: int, snapshots: int) -> None:
        """Refuse a data set of too many frequencies or snapshots."""
        remedy = "Put the rest into another data set."
        self.check("max_frequencies", frequencies, "The number of frequencies", remedy)
        self.check("max_snapshots", snapshots, "The number of snapshots", remedy)

    def check_shape(self, users: int, stations: int, rx: int, tx: int, paths: int) -> None:
        """Refuse a network of too many links, or of too large ones."""
        self.check("max_links", users * stations, "The number of links", _SPLIT)
        self.check("max_antennas", max(rx, tx), "The number of antennas")
        self.check("max_paths", paths, "The number of paths")
        self.check("max_link_bytes", 8 * rx * tx * paths, "The dense size of a link in bytes")
