"""The answers to the queries of the NR loop."""

from csistore.api.schemas.views import View


class CsiAnswer(View):
    rank: list[list[int]]
    """(time, user)"""
    pmi: list[list[list[list[int]]]]
    """(time, subband, user, 4): i11, i12, i13 and i2, each from 0."""
    rate: list[list[list[float]]]
    """bit/s/Hz, as (time, subband, user)."""
    effective_sinr: list[list[list[float]]]
    """2^(rate / rank) - 1, as (time, subband, user)."""
    cqi: list[list[list[int]]] | None = None
    """With `cqi_thresholds_db`: how many of them `effective_sinr` reaches."""
    users: list[int]
    warnings: list[str]


class GrantsAnswer(View):
    sinr: list[list[list[float]]]
    """Linear, as (grant, block, stream), with zeros past a grant's blocks and rank."""
    effective_sinr: list[float] | None = None
    """With `eesm_beta`: one for each grant."""
    warnings: list[str]
