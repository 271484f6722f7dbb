"""Which axis of the channels is which, by all that the file and the request say.

An order must fit the delays and Dopplers. The usual one for the variable's name is kept if it
does, and is in doubt while another fits as well. Otherwise the only one that fits is taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from csistore.errors import InvalidInputError
from csistore.formats import layouts
from csistore.formats.axes import PAIR, Axes, Named, fitted
from csistore.formats.cells import Cells, Tensor, cell_depth, named_cells
from csistore.formats.inference.variables import CHANNELS, field_of, listing
from csistore.formats.layouts import Layout
from csistore.formats.timing import Offer

_PATHS_A = (
    "is real with two halves first, as np.array(paths.a) of Sionna RT is. paths.a lacks the "
    'carrier\'s phase: save a and tau from paths.cir(out_type="numpy"). If it is something else, '
    "name its axes in order with the parameter axes."
)


@dataclass(frozen=True)
class Order:
    """`rivals` are other layouts that fit. Without any, the order may still be `assumed`."""

    tensor: Tensor
    layout: Layout | None = None
    assumed: bool = False
    rivals: Sequence[Layout] = ()


def hint(fitting: Sequence[Layout]) -> str:
    return f" What fits: {'; '.join(map(str, fitting))}." if fitting else ""


@dataclass(frozen=True)
class Evidence:
    """The variable that holds the channels, and what else the file says about it.

    `hdf5` is for plain HDF5, in which MATLAB's h5write leaves no trace. `joined` says that the
    variable was made of several, such as halves. `series` says that the file or the request has
    times. `declared` is for a variable with no simulator's name that goes into a sampled data set,
    whose shape confirms our own order.
    """

    name: str
    value: Any
    offers: Sequence[Offer]
    matlab: bool
    single: bool
    hdf5: bool
    joined: bool
    series: bool
    declared: bool

    @property
    def label(self) -> str:
        return self.name or "The array"

    @property
    def timing(self) -> dict[str, Any]:
        return {name: x for offer in self.offers for name, x in offer.evidence.items()}

    def order(self, given: Axes | None) -> Order:
        if isinstance(self.value, str):
            raise InvalidInputError(f"{self.label} is {self.value}.")
        if self.value.dtype == object:
            return self._of_cells(given)
        if not given:
            return self._of_array()
        tensor = fitted(self.label, self.value, given, self.matlab)
        return Order(tensor, rivals=() if self._fits(tensor, True) else self._fitting(None))

    def has_timed_layout(self) -> bool:
        """Whether delays or Dopplers fit the variable as paths, in any known order."""
        return bool(self.timing and (self.value.dtype == object or self._fitting(self._usual())))

    def _usual(self) -> Layout | None:
        usual = layouts.usual_layout(self.name, self.value, self.matlab, self.single)
        if usual is None and (self.has_our_name() or self.declared):
            return layouts.series_layout(self.value, self.single, self.series)
        return usual

    def _named(self, layout: Layout) -> Named:
        return fitted(self.label, self.value, layout.axes, self.matlab)

    def _fits(self, tensor: Tensor, loose: bool) -> bool:
        return all(x.fitting(tensor, self.matlab, loose) for x in self._witnesses(tensor))

    def _witnesses(self, tensor: Tensor) -> list[Offer]:
        """Delays decide. Dopplers that may be strays have a say only where there are no delays."""
        offers = [offer for offer in self.offers if offer.evidence]
        return offers[:1] + [offer for offer in offers[1:] if offer.binds(tensor)]

    def _known(self) -> list[Layout]:
        # A mere list of delays is too little to turn a whole array round for.
        reversible = self.hdf5 and all(getattr(x, "ndim", 0) > 1 for x in self.timing.values())
        return layouts.known_layouts(self.name, self.value, self.matlab, reversible, self.series)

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
        if layouts.PATHS_A in fitting and (field_of(self.name) == "a" or len(fitting) == 1):
            raise InvalidInputError(f"{self.label} {_PATHS_A}")
        if usual and usual in fitting:
            assumed = not self._confirms(usual, fitting[1:])
            return Order(self._named(usual), usual, assumed, fitting[1:])
        if len(fitting) == 1 and self.timing:
            return self._by_timing(fitting[0])
        if usual and not fitting:
            return Order(self._named(usual), usual, assumed=not self.has_our_name())
        raise InvalidInputError(self._question(fitting))

    def _by_timing(self, only: Layout) -> Order:
        tensor = self._named(only)
        if only == layouts.SIONNA_RT_SQUEEZED and tensor.size("tx") == tensor.size("path") > 1:
            return Order(tensor, only, assumed=True, rivals=[layouts.SIONNA_RT_ONE_TX])
        if only == layouts.DEEPMIMO and self.name == "arr_0":  # as one station of several is read
            return Order(tensor, only)
        # Of one link axis, delays cannot tell whether it is users or stations.
        return Order(tensor, only, assumed=("user" in only.axes) != ("station" in only.axes))

    def has_our_name(self) -> bool:
        """h5write cannot write complex numbers, and reverses what it writes under any name."""
        by_h5write = self.hdf5 and (self.joined or self.value.dtype.kind != "c")
        return self.name.rpartition(".")[2] in CHANNELS and not by_h5write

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
            timed = any(x.fitting(self._named(usual), self.matlab) for x in self.offers)
            if field_of(self.name) == "a":  # Sionna's name, in another's order
                alike = self.value.shape[1:3] == (1, 1)
                return timed and alike and not rivals
            return timed and not rivals
        if usual in (layouts.PATH_GAINS, layouts.QUADRIGA) and self.matlab:
            return True
        native = [getattr(x, "ndim", 0) in usual.timing_axes for x in self.timing.values()]
        return not rivals or any(native) or usual == layouts.SIONNA_RT_HALVES

    def _question(self, fitting: list[Layout]) -> str:
        ours = ", ".join((layouts.ONE_LINK if self.single else layouts.OURS).axes)
        text = f"{self.label} has the shape {self.value.shape}, "
        if not self.timing:
            text += f"which is not ({ours})."
            if layouts.SIONNA_RT in fitting and self.value.shape[-1] > 1:
                fitting = [*fitting, layouts.SIONNA_RT_TAPS, layouts.SIONNA_RT_CFR]
            if layouts.SIONNA in fitting and self.value.shape[-1] > 1:
                fitting = [*fitting, layouts.SIONNA_OFDM]
        else:
            count = "several known layouts fit" if fitting else "no known layout fits"
            text += f"and {count} both it and {listing(self.timing)}."
        if layouts.SIONNA_RT_TAPS in self._known():
            fitting = [layouts.SIONNA_RT_TAPS]  # to which the delays of paths do not belong
        text += " Name its axes in order with the parameter axes."
        text += hint([layout for layout in fitting if layout != layouts.PATHS_A])
        return text + (f" It {_PATHS_A}" if layouts.PATHS_A in fitting else "")

    def _of_cells(self, given: Axes | None) -> Order:
        if self.value.ndim == 1 and not given:
            return Order(self._cells(("station", *layouts.DEEPMIMO.axes)), layouts.DEEPMIMO)
        if given:
            return Order(self._cells(given))
        depth = cell_depth(self.value)
        if field_of(self.name) == "pathgains" and depth == len(layouts.PATH_GAINS.axes):
            return self._of_path_gains()
        cells = self._cells(None)
        named = self.has_our_name() or field_of(self.name) == "coeff"
        timed = any(offer.fitting(cells, self.matlab) for offer in self.offers)
        more_users = cells.size("user") >= cells.size("station")
        plain = more_users and (cells.varies("path") or "path" not in cells.axes)
        return Order(cells, assumed=not (named or timed or plain))

    def _of_path_gains(self) -> Order:
        """Cells of MATLAB's pathGains, unless they are what cells usually are."""
        theirs = Layout(layouts.PATH_GAINS.writer, PAIR + layouts.PATH_GAINS.axes)
        try:
            usual = self._cells(None)
        except InvalidInputError:
            return Order(self._cells(theirs.axes), theirs)
        # MATLAB's single snapshot would be one rx antenna with many snapshots.
        if usual.size("rx") > 1 and self._fits(usual, False):
            return Order(usual, assumed=True, rivals=[theirs])
        return Order(self._cells(theirs.axes), theirs)

    def _cells(self, axes: Axes | None) -> Cells:
        cells = named_cells(self.label, self.value, axes, self.matlab)
        cells.check_alike(*PAIR, "rx", "tx", "part")
        return cells
