"""Sionna PHY and Sionna RT, whose arrays put each end's antennas right after that end."""

from dataclasses import replace

from csistore.formats.simulators.protocol import Layout, Simulator, Variable

_ENDS = "user", "rx", "station", "tx"

_RT_CFR = Layout("Sionna RT's paths.cfr()", (*_ENDS, "snapshot", "frequency"))
_RT_CFR_PARTS = Layout(_RT_CFR.writer, ("part", *_RT_CFR.axes))
_OFDM = Layout("Sionna's cir_to_ofdm_channel", ("batch", *_RT_CFR.axes))
_OFDM_SQUEEZED = Layout("Sionna's OFDM without snapshots", ("batch", *_ENDS, "frequency"))

_RT_TAPS = Layout("Sionna RT's paths.taps()", (*_ENDS, "snapshot", "path"), has_timing=False)
_RT = Layout("Sionna RT", (*_ENDS, "path", "snapshot"), (3, 5), same_shape=(_RT_TAPS, _RT_CFR))
_RT_PARTS = Layout("Sionna RT", ("part", *_RT.axes), (3, 5), certain=True)
_RT_SQUEEZED = Layout("Sionna RT without snapshots", (*_ENDS, "path"))
_RT_ONE_TX = Layout("Sionna with one tx, squeezed", ("user", "rx", "station", "path", "snapshot"))
_PHY = Layout("Sionna", ("batch", *_RT.axes), (4, 6), same_shape=(_OFDM,))
_PHY_SQUEEZED = Layout("Sionna without snapshots", ("batch", *_ENDS, "path"))
_PATHS_A = Layout(
    "Sionna RT's paths.a",
    ("part", *_ENDS, "path"),
    refusal="is real with two halves first, as np.array(paths.a) of Sionna RT is. paths.a lacks "
    'the carrier\'s phase: save a and tau from paths.cir(out_type="numpy"). If it is something '
    "else, name its axes in order with the parameter axes.",
)


class Sionna(Simulator):
    """`a` and `tau` of a channel model or of `paths.cir()`, and frequency responses of either."""

    name = "Sionna"
    path_names = ("a",)
    response_names = "hfreq", "hf", "cfr"
    delay_names = ("tau",)
    doppler_names = ("doppler",)
    names_without_snapshots = ("tau",)

    def usual_layout(self, variable: Variable) -> Layout | None:
        if variable.leaf == "a" and variable.value.ndim == len(_RT.axes):
            return _RT
        if variable.leaf == "a" and variable.value.ndim == len(_PHY.axes):
            return _RT_PARTS if variable.has_parts(0) else _PHY
        return None

    def only_layouts(self, variable: Variable) -> list[Layout] | None:
        is_taps = variable.field.endswith(("taps", "htime"))
        return [_RT_TAPS] if is_taps and variable.value.ndim == len(_RT_TAPS.axes) else None

    def path_layouts(self, variable: Variable) -> list[Layout]:
        shape, is_named = variable.value.shape, variable.field == "a"
        has_five_axes = len(shape) == len(_RT_SQUEEZED.axes)
        as_many_tx_as_paths = has_five_axes and shape[3] == shape[4] > 1
        lookalike = _RT_ONE_TX if as_many_tx_as_paths else None
        layouts = [_RT, replace(_RT_SQUEEZED, lookalike=lookalike), _PHY]
        if is_named or not has_five_axes:  # only the name speaks for a batch whose path is dropped
            layouts.append(_PHY_SQUEEZED)
        if variable.has_parts(0):
            layouts += [_RT_PARTS, replace(_PATHS_A, certain=is_named)]
        return layouts

    def response_layouts(self, variable: Variable) -> list[Layout]:
        is_named = variable.field in self.response_names
        as_written = _RT_CFR, _RT_CFR_PARTS if variable.has_parts(0) else _OFDM
        layouts = [replace(x, preferred=True, certain=is_named) for x in as_written]
        layouts.append(_RT_SQUEEZED.of_frequencies())
        if variable.value.shape[:1] == (1,):
            layouts.append(_OFDM_SQUEEZED)
        return layouts

    def disputes_our_order(self, variable: Variable) -> bool:
        # With one rx antenna and one station, the two orders read alike.
        return variable.field == "a" and variable.value.shape[1:3] != (1, 1)


SIMULATOR = Sionna()
