"""Which axis of the channels is which, by all that the file and the request say.

An order must fit the delays and Dopplers. The usual one for the variable's name is kept if it
does, and is in doubt while another fits as well. Otherwise the only one that fits is taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from csistore.errors import InvalidInputError
from csistore.formats.inference import layouts
from csistore.formats.inference.axes import PAIR, Axes, NamedArray, with_axes
from csistore.formats.inference.cells import Cells, Tensor, named_cells
from csistore.formats.inference.timing import TimingCandidates
from csistore.formats.inference.variables import CHANNELS, listing
from csistore.formats.simulators import SIMULATORS
from csistore.formats.simulators.protocol import Layout, Variable


@dataclass(frozen=True)
class Order:
    """`rivals` are other layouts that fit. Without any, the order may still be `assumed`."""

    tensor: Tensor
    layout: Layout | None = None
    assumed: bool = False
    rivals: Sequence[Layout] = ()


def hint(fitting: Sequence[Layout]) -> str:
    """A sentence that lists these layouts as values of the parameter axes, or nothing."""
    return f" What fits: {'; '.join(map(str, fitting))}." if fitting else ""


@dataclass(frozen=True)
class Evidence(Variable):
    """The variable that holds the channels, with all else that bears on its order of axes.

    Attributes:
        timing_candidates: For delays, and then for Dopplers.
        joined: The variable was made of several, such as a real and an imaginary part.
        declared: It has no simulator's name and goes into a sampled data set, whose shape
            confirms our own order.
    """

    timing_candidates: Sequence[TimingCandidates]
    joined: bool
    declared: bool

    @property
    def label(self) -> str:
        """What a message calls the variable."""
        return self.name or "The array"

    @property
    def timing(self) -> dict[str, Any]:
        """The variables of delays and Dopplers that an order must fit, by name."""
        return {
            name: x
            for candidates in self.timing_candidates
            for name, x in candidates.evidence.items()
        }

    def order(self, given: Axes | None) -> Order:
        """The variable as paths, with the `given` axes or else with those that fit."""
        if isinstance(self.value, str):
            raise InvalidInputError(f"{self.label} is {self.value}.")
        if self.value.dtype == object:
            return self._of_cells(given)
        if not given:
            return self._of_array()
        tensor = with_axes(self.label, self.value, given, self.matlab)
        return Order(tensor, rivals=() if self._fits(tensor, True) else self._fitting(None))

    def has_timed_layout(self) -> bool:
        """Whether delays or Dopplers fit the variable as paths, in any known order."""
        return bool(self.timing and (self.value.dtype == object or self._fitting(self._usual())))

    def _usual(self) -> Layout | None:
        usual = layouts.usual_layout(self)
        if usual is None and (self.has_our_name() or self.declared):
            return layouts.series_layout(self)
        return usual

    def _named(self, layout: Layout) -> NamedArray:
        return with_axes(self.label, self.value, layout.axes, self.matlab)

    def _fits(self, tensor: Tensor, loose: bool) -> bool:
        return all(x.fitting(tensor, self.matlab, loose) for x in self._deciding(tensor))

    def _deciding(self, tensor: Tensor) -> list[TimingCandidates]:
        """Delays decide. Dopplers that may be unrelated count only where there are no delays."""
        timing_candidates = [
            candidates for candidates in self.timing_candidates if candidates.evidence
        ]
        return timing_candidates[:1] + [
            candidates for candidates in timing_candidates[1:] if candidates.must_fit(tensor)
        ]

    def _known(self) -> list[Layout]:
        # A mere list of delays is too little to turn a whole array round for.
        reversible = self.hdf5 and all(getattr(x, "ndim", 0) > 1 for x in self.timing.values())
        return layouts.path_layouts(replace(self, hdf5=reversible))

    def _fitting(self, usual: Layout | None) -> list[Layout]:
        """The layouts that fit, `usual` first. Of those that read alike, only the first."""
        known = [usual, *self._known()] if usual else self._known()
        distinct: dict[Axes, Layout] = {}
        for loose in False, True:
            for layout in known:
                if self._fits(tensor := self._named(layout), loose):
                    distinct.setdefault(tensor.long_axes, layout)
            if distinct:
                break
        return list(distinct.values())

    def _of_array(self) -> Order:
        usual = self._usual()
        fitting = self._fitting(usual)
        for layout in fitting:
            if layout.refusal and (layout.certain or len(fitting) == 1):
                raise InvalidInputError(f"{self.label} {layout.refusal}")
        if usual and usual in fitting:
            assumed = not self._confirms(usual, fitting[1:])
            return Order(self._named(usual), usual, assumed, fitting[1:])
        if len(fitting) == 1 and self.timing:
            return self._by_timing(fitting[0])
        if usual and not fitting:
            return Order(self._named(usual), usual, assumed=not self.has_our_name())
        raise InvalidInputError(self._refusal(fitting))

    def _by_timing(self, only: Layout) -> Order:
        tensor = self._named(only)
        if only.lookalike:
            return Order(tensor, only, assumed=True, rivals=[only.lookalike])
        if only.certain:
            return Order(tensor, only)
        # Of one link axis, delays cannot tell whether it is users or stations.
        return Order(tensor, only, assumed=("user" in only.axes) != ("station" in only.axes))

    def has_our_name(self) -> bool:
        """Whether it is called channels or channel, which confirms our own order.

        Not so for real numbers in plain HDF5: MATLAB's h5write cannot write complex ones, and
        reverses what it writes under any name.
        """
        by_h5write = self.hdf5 and (self.joined or self.value.dtype.kind != "c")
        return self.leaf in CHANNELS and not by_h5write

    def _confirms(self, usual: Layout, rivals: list[Layout]) -> bool:
        if usual in (layouts.SERIES, layouts.ONE_LINK_SERIES) and not self.declared:
            return self.series or not rivals
        declared = self.declared and not (self.timing and rivals and not self.has_our_name())
        if usual == layouts.ONE_LINK or declared:
            # The data set's antennas confirm it, unless they fit twice.
            shape = self.value.shape
            return self.has_our_name() or not (self.hdf5 and shape[0] == shape[-1] > 1)
        if usual == layouts.SERIES:
            return False
        if usual == layouts.OURS:
            if self.has_our_name() or self.value.size == 1:
                return True
            timed = any(x.fitting(self._named(usual), self.matlab) for x in self.timing_candidates)
            disputed = any(simulator.disputes_our_order(self) for simulator in SIMULATORS)
            return timed and not (disputed or rivals)
        native = [getattr(x, "ndim", 0) in usual.timing_ndims for x in self.timing.values()]
        return usual.certain or not rivals or any(native)

    def _refusal(self, fitting: list[Layout]) -> str:
        ours = ", ".join((layouts.ONE_LINK if self.single else layouts.OURS).axes)
        text = f"{self.label} has the shape {self.value.shape}, "
        if not self.timing:
            text += f"which is not ({ours})."
            if fitting and self.value.shape[-1:] > (1,):
                fitting = [*fitting, *(other for x in fitting for other in x.same_shape)]
        else:
            count = "several known layouts fit" if fitting else "no known layout fits"
            text += f"and {count} both it and {listing(self.timing)}."
        fitting = [layout for layout in self._known() if not layout.has_timing] or fitting
        text += " Name its axes in order with the parameter axes."
        text += hint([layout for layout in fitting if not layout.refusal])
        if not self.timing and len(self.value.shape) == 3:
            text += (
                " A frequency response may be axes=rx,tx,frequency for one link, or "
                "axes=user,tx,subcarrier for measurements at many positions."
            )
        return text + "".join(f" It {layout.refusal}" for layout in fitting if layout.refusal)

    def _of_cells(self, given: Axes | None) -> Order:
        if given:
            return Order(self._cells(given))
        for simulator in SIMULATORS:
            if layout := simulator.cell_layout(self):
                return self._of_simulators_cells(layout)
        cells = self._cells(None)
        named = self.has_our_name() or any(self.field in x.cell_names for x in SIMULATORS)
        timed = any(candidates.fitting(cells, self.matlab) for candidates in self.timing_candidates)
        more_users = cells.size("user") >= cells.size("station")
        plain = more_users and (cells.varies("path") or "path" not in cells.axes)
        return Order(cells, assumed=not (named or timed or plain))

    def _of_simulators_cells(self, theirs: Layout) -> Order:
        """Cells in a simulator's layout, unless that is uncertain and the usual one fits too."""
        if theirs.certain:
            return Order(self._cells(theirs.axes), theirs)
        try:
            usual = self._cells(None)
        except InvalidInputError:
            return Order(self._cells(theirs.axes), theirs)
        # A first axis of length 1 is likelier their one snapshot than one rx antenna.
        if usual.size("rx") > 1 and self._fits(usual, False):
            return Order(usual, assumed=True, rivals=[theirs])
        return Order(self._cells(theirs.axes), theirs)

    def _cells(self, axes: Axes | None) -> Cells:
        cells = named_cells(self.label, self.value, axes, self.matlab)
        cells.check_alike(*PAIR, "rx", "tx", "part")
        return cells
