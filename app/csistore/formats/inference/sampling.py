"""Which kind of data set a file makes: paths or a frequency response, at one time or a series."""

from csistore.channel import Sampling, Shape
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.inference import coordinates
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.cells import Tensor
from csistore.formats.inference.coordinates import TIMES
from csistore.formats.inference.inventory import Inventory
from csistore.limits import Limits


class SamplingPlan:
    """`file_shape` is that of `tensor` as a downlink, and `shape` that of the data set.

    `is_response` is for a file that holds one. Paths become one by the parameter frequencies, and
    `evaluated_paths` is then their number. `snapshot` is the one to take out of the tensor.
    """

    def __init__(
        self, file: Inventory, tensor: Tensor, shape: Shape, is_response: bool, snapshot: int | None
    ) -> None:
        self._file, self._tensor, self._snapshot = file, tensor, snapshot
        self.is_response, asked = is_response, file.options.frequencies
        self.shape = self.file_shape = shape._replace(paths=max(shape.paths, 1))
        self.evaluated_paths: int | None = None
        if asked is not None and not is_response:
            self.shape, self.evaluated_paths = shape._replace(paths=len(asked)), shape.paths
        self._is_series = self._has_times()
        self.takes_all_snapshots = self._is_series and snapshot is None

    def _has_times(self) -> bool:
        options, unread = self._file.options, self._file.unread
        if options.snapshot_interval is not None:
            return True
        if options.into:
            return options.into.is_series
        if options.snapshot is not None:
            return False
        own = coordinates.vectors(unread, TIMES).get(coordinates.ours(unread, TIMES) or "")
        return self._tensor.size("snapshot") > 1 or own == 1

    def check(self, limits: Limits) -> None:
        """All that can be refused before a value is read."""
        tensor, sampled = self._tensor, self.is_response or self.evaluated_paths is not None
        snapshots = tensor.size("snapshot") if self.takes_all_snapshots else 1
        limits.check_samples(self.shape.paths if sampled else 0, snapshots)
        for shape in self.file_shape, self.shape:
            limits.check_shape(*shape)
        if self.takes_all_snapshots and tensor.varies("snapshot"):
            raise InvalidInputError(
                f"The links of {tensor.name} differ in their number of snapshots, so they are no "
                "time series. Choose one that all have with the parameter snapshot."
            )
        if tensor.varies("frequency"):
            raise InvalidInputError(
                f"The links of {tensor.name} differ in their number of frequencies. If they hold "
                "paths, give domain=paths."
            )

    def sampling(self, timed: bool) -> tuple[Sampling, float | None]:
        """The sampling, and the interval of its times if generated. `timed` paths have delays."""
        hertz, seconds, interval = self._frequencies(timed), None, None
        file, count = self._file, self._tensor.size("snapshot")
        if self._is_series:
            seconds, interval = coordinates.times_of(file, count, self._snapshot)
        elif file.options.snapshot is not None:
            if count > 1 and (name := coordinates.labels(file.unread, TIMES, count)):
                file.take(name)
        elif self.is_response and (name := coordinates.ours(file.unread, TIMES)):
            text = (
                f"{name} was not used, since {self._tensor.name} was read as one snapshot. Name "
                "its axes with the parameter axes, or give snapshot=0."
            )
            file.assumed.append(Assumption(text, changes_answers=True))
        if file.options.time_unit and (seconds is None or interval is not None):
            raise InvalidInputError(
                "time_unit is given, but no times are read from the file. It is the unit of a "
                "variable such as times or timestamps: snapshot_interval is always in seconds."
            )
        return Sampling.of(self.shape[2:], hertz, seconds), interval

    def _frequencies(self, timed: bool) -> Array | None:
        file, name = self._file, self._tensor.name
        if self.is_response:
            return coordinates.frequencies_of(file, self.shape.paths)
        if self.evaluated_paths is not None:
            if not timed:
                raise InvalidInputError(
                    f"frequencies is given, but {name} was read as paths, and has no delays to "
                    "evaluate them with. Name those with the parameter delays, or give "
                    "domain=frequency if it holds subcarriers."
                )
            if "frequencies" in file.container.fields:  # a form's JSON list is a variable too
                file.take("frequencies")
            file.notes.append(f"evaluated at {self.shape.paths} frequencies")
            return coordinates.requested_frequencies(file)
        if file.options.subcarrier_spacing is not None:
            raise InvalidInputError(
                f"subcarrier_spacing is given, but {name} was read as paths. Give domain=frequency "
                "if it holds subcarriers, or evaluate its paths with the parameter frequencies."
            )
        return None
