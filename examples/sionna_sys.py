"""A Sionna SYS simulation that takes every slot's SINR from csistore.

The same closed loop runs on the default compression of a ray-traced city and on its source.
Needs sionna-no-rt (2.2) and csistore in one environment, and a service at CSISTORE_URL.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from sionna.phy import config
from sionna.sys import EESM, OuterLoopLinkAdaptation, PFSchedulerSUMIMO, PHYAbstraction

from csistore import Client

STREAMS = 2
STREAM_POWER = 1.0  # watts on one resource block, like the noise
SLOT_SECONDS = 0.5e-3
CSI_AGE = 4 * SLOT_SECONDS
BLOCKS = 51  # 20 MHz at a subcarrier spacing of 30 kHz
FREQUENCIES = (np.arange(BLOCKS) - BLOCKS // 2) * 360e3
ELEMENTS = 12 * 12  # subcarriers times data symbols, in a resource block
MCS_TABLE = {"mcs_table_index": 2, "mcs_category": 1}  # PDSCH, up to 256-QAM


class Schedulers:
    """One of Sionna's proportional-fair schedulers in each cell that has users."""

    def __init__(self, serving, runs):
        self.cells = [np.flatnonzero(serving == station) for station in np.unique(serving)]
        self.schedulers = [PFSchedulerSUMIMO(len(cell), BLOCKS, 1, runs) for cell in self.cells]

    def __call__(self, last_rates, rates):
        """Who gets each resource block, as (run, 1, frequency, user, 1), from `rates` on each."""
        chosen = torch.zeros(*rates.shape, 1, dtype=torch.bool)
        for cell, scheduler in zip(self.cells, self.schedulers, strict=True):
            chosen[..., cell, :] = scheduler(last_rates[:, cell], rates[..., cell])
        return chosen


def capacity(sinr):
    """Bits in a resource block, summed over the streams on the last axis."""
    return ELEMENTS * torch.log2(1 + sinr).sum(-1)


def simulate(channels, serving, phy, options):
    """Each user's throughput in Mbit/s. `channels` is a data set or a compression.

    One run is at the mercy of near ties in the scheduler, so several go side by side, each from
    its own starting time. The time axis of a query is then Sionna's batch axis.
    """

    def sinr(**fields):  # (run, symbol, frequency, user, stream), with one symbol for the slot
        common = {"frequencies": FREQUENCIES, "noise_power": options.noise_power}
        return torch.tensor(channels.sinr(streams=STREAMS, **common, **fields))[:, None]

    config.seed = options.seed
    schedule, eesm = Schedulers(serving, options.runs), EESM()
    adapt = OuterLoopLinkAdaptation(phy, len(serving), batch_size=options.runs)
    last_rates, delivered = torch.zeros(2, options.runs, len(serving))
    harq = effective = None
    times = np.arange(options.runs * options.slots).reshape(options.runs, -1) * SLOT_SECONDS
    for measured in times.T:
        alone = sinr(times=measured, stream_power=STREAM_POWER, interference="none")
        chosen = schedule(last_rates, capacity(alone))
        elements = ELEMENTS * STREAMS * chosen.sum((1, 2, 4))  # (run, user)
        mcs = adapt(elements, harq, effective, **MCS_TABLE)

        power = STREAM_POWER * chosen[:, 0].numpy()
        received = sinr(times=measured + CSI_AGE, csi_times=measured, stream_power=power)
        last_rates = capacity(received).sum((1, 2))
        effective = eesm(received, mcs, **MCS_TABLE)
        bits, harq, *_ = phy(mcs, sinr_eff=effective, num_allocated_re=elements, **MCS_TABLE)
        delivered += bits
    return delivered.mean(0).numpy() / (options.slots * SLOT_SECONDS) / 1e6


def plot(exact, compressed, file):
    order, places = np.argsort(exact), np.arange(len(exact))
    figure, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
    axes.bar(places, exact[order], color="lightsteelblue", label="source")
    axes.plot(places, compressed[order], "k.", label="compression")
    axes.set_xticks(places, order, fontsize=8)
    axes.set(xlabel="User, in order of throughput", ylabel="Throughput (Mbit/s)")
    axes.legend()
    figure.savefig(file, dpi=110)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("city", nargs="?", type=Path, default=Path(__file__).with_name("rt_etoile.npz"))
    add("--slots", type=int, default=200)
    add("--runs", type=int, default=8, help="how many are averaged")
    add("--seed", type=int, default=1, help="of the draws that decide which blocks are decoded")
    add("--noise-power", type=float, default=2.5e-14, help="watts on one resource block")
    add("--plot", type=Path, help="an image file for each user's throughput")
    return parser.parse_args()


def main():
    options = arguments()
    torch.set_num_threads(1)
    config.device = "cpu"  # Sionna takes a GPU if there is one, but each slot's SINR arrives here
    config.precision = "double"  # in single precision, Sionna's EESM underflows at high SINR
    phy = PHYAbstraction()
    with Client() as client:
        dataset = client.import_file(options.city)
        compression = dataset.compress(
            noise_power=options.noise_power, stream_power=STREAM_POWER, streams=STREAMS
        )
        serving = np.array(dataset.info["serving"])
        exact, compressed = (simulate(x, serving, phy, options) for x in (dataset, compression))
        dataset.delete()

    difference = compressed.mean() / exact.mean() - 1
    print(f"Mean user throughput over {options.runs} run(s) of {options.slots} slots")
    print(f"  source:      {exact.mean():.2f} Mbit/s")
    print(f"  compression: {compressed.mean():.2f} Mbit/s ({difference:+.2%})")
    print(f"No user's differs by more than {abs(compressed - exact).max():.2f} Mbit/s.")
    if options.plot:
        plot(exact, compressed, options.plot)


if __name__ == "__main__":
    main()
