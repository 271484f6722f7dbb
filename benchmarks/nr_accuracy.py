"""What the NR loop loses on a compression at the scope `any`, judged on the true channel."""

import warnings

import numpy as np

from benchmarks.bench import NR_REQUEST
from benchmarks.drops import BLOCKS, CITY
from benchmarks.page import table
from csistore.errors import UnverifiedWarning
from examples import nr_loop
from tests.support.rate_loss import rate_loss

MOVING = "nr-moving"  # the upload of nr with Dopplers, which the loop needs and nr lacks
HIGHEST_DOPPLER = 35.0  # hertz: 3 m/s at 3.5 GHz
SLOTS, QUICK_SLOTS = 400, 20
SUBBANDS = BLOCKS[::16]
NOISE = NR_REQUEST["noise_power"]
PORTS = {"nr": {"panel": (4, 4)}, CITY: nr_loop.PORTS}


def with_dopplers(drop):
    """Each path arrives from a random direction at a user who moves at up to 3 m/s."""
    rng, shape = np.random.default_rng(0), drop.arrays["delays"].shape
    highest = rng.uniform(0, HIGHEST_DOPPLER, (shape[0], 1, 1))
    dopplers = highest * np.cos(rng.uniform(0, 2 * np.pi, shape))
    return drop.arrays | {"dopplers": dopplers, "serving": drop.serving}


def measure(bench, name):
    drop, ports = bench.drop(name), PORTS[name]
    fields = {"frequencies": SUBBANDS, "noise_power": NOISE, **ports}
    reports = bench.compression(name, **NR_REQUEST).handle.csi(**fields)
    loss = rate_loss(reports, drop.arrays, drop.serving, **fields)

    if "dopplers" not in drop.arrays:
        bench.source(name := MOVING, lambda: with_dopplers(drop))
    slots = QUICK_SLOTS if bench.quick else SLOTS
    source, compression = (
        nr_loop.simulate(stored.handle, drop.serving, slots, ports, NOISE).mean(0)
        for stored in (bench.source(name), bench.compression(name, **NR_REQUEST))
    )
    return {"reports": loss._asdict(), "source": source, "compression": compression}


def run(bench):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UnverifiedWarning)  # the loop is inside the scope
        return {name: measure(bench, name) for name in PORTS}


def show(figures, pages):
    def row(name, found):
        loss, source, compression = found["reports"], found["source"], found["compression"]
        source, compression = np.array(source), np.array(compression)  # (user,) in Mbit/s
        by_user = np.abs(compression - source)[source > 0] / source[source > 0]
        return [
            name,
            f"**{loss['mean']:.4%}**",
            f"{loss['worst_user']:.3%}",
            f"{source.mean():.2f} Mbit/s",
            f"**{compression.sum() / source.sum() - 1:+.2%}**",
            f"{by_user.max():.1%}",
        ]

    header = (
        "drop",
        "rate that reports lose",
        "for the worst user",
        "mean user in the loop, on the source",
        "on the compression",
        "largest difference of a user",
    )
    pages.put("nr-accuracy", table(header, [row(*each) for each in figures.items()]))
