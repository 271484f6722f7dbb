"""The ways in which a simulator uses a network, and the scopes of a target that hold them.

| use | who is sent what |
| --- | --- |
| `full_load` | All users at once, through SVD precoders. |
| `one_per_cell` | One user in each cell, with fresh or stale CSI. |
| `light_load` | One user in each of a few cells, at up to 20 dB less power. |
| `multi_user` | Half of the users, or all, under RZF or conjugate precoding. |
| `codebook` | One user in each cell, through DFT beams or NR's Type I codebook. |
| `handover` | All users, of whom a fifth are served by a neighbouring station. |
| `uplink` | One user in each cell sends, or all do. |
"""

from collections.abc import Iterable
from typing import Literal, TypeAlias

Scope: TypeAlias = Literal["full_load", "scheduled", "any"]
Use: TypeAlias = Literal[
    "full_load", "one_per_cell", "light_load", "multi_user", "codebook", "handover", "uplink"
]

_SCHEDULED: tuple[Use, ...] = "full_load", "one_per_cell", "light_load", "multi_user"

# From the narrowest to the widest.
SCOPES: dict[Scope, tuple[Use, ...]] = {
    "full_load": ("full_load",),
    "scheduled": _SCHEDULED,
    "any": (*_SCHEDULED, "codebook", "handover", "uplink"),
}
USES = SCOPES["any"]

# The *variants* of each use. A simulator keeps to one of them, so each must meet the target on its
# own, and may not hide behind the others in its use's mean.
VARIANTS: dict[Use, tuple[str, ...]] = {use: (use,) for use in USES} | {
    "multi_user": ("rzf", "rzf_antennas", "conjugate"),
    "codebook": ("DFT beams", "Type I"),
    "uplink": ("uplink of one user a cell", "uplink of all users"),
}

# Except under full load, errors are relative to at least this SINR: weaker streams carry nothing.
SINR_FLOOR = 0.01

# Except under full load, this share of the streams is within so many times the target.
TAIL_SHARE, TAIL_FACTOR = 0.99, 12

# A user may be handed over to this many stations: its strongest, other than its own.
NEIGHBOURS = 2


def variants(uses: Iterable[Use]) -> list[str]:
    """The variants of these uses, in the order of every axis that is called `variant`."""
    return [variant for use in uses for variant in VARIANTS[use]]


def sinr_floor(use: Use) -> float:
    """The least linear SINR that a stream's error is taken relative to."""
    return 0.0 if use == "full_load" else SINR_FLOOR


def narrowest_scope(use: Use) -> Scope:
    """The scope to ask for, so that a target holds in this use."""
    return next(scope for scope, uses in SCOPES.items() if use in uses)
