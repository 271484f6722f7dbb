"""The section on sampled data sets: frequency responses, time series and measured CSI."""

from benchmarks.bench import Bench
from benchmarks.samples import length, noisy, peers, response, snapshots

PARTS = response.run, peers.run, snapshots.run, length.run, noisy.run


def run(bench: Bench) -> str:
    return "\n\n".join(part(bench) for part in PARTS)
