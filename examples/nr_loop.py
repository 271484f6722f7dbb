"""The NR loop: CSI reports every 10 ms, and proportional-fair grants in every slot.

It runs on a ray-traced city and on its compression, through the service at CSISTORE_URL.
docs/nr-tutorial.md goes through it. It needs only NumPy, and Matplotlib for --plot.
"""

import argparse
from pathlib import Path

import numpy as np

from csistore import Client, subarray_port_map

CITY = Path(__file__).with_name("rt_etoile.npz")  # its arrays have 8 x 4 cross-polarised pairs
PANEL = 8, 2
PORTS = {"panel": PANEL, "port_map": subarray_port_map(PANEL, columns=8, rows=4)}
POWER = 1.0  # watts on one resource block, over all streams
NOISE_POWER = 2.5e-14  # watts on one resource block

SLOT_SECONDS = 0.5e-3
REPORT_PERIOD = 20  # slots
REPORT_DELAY = 4  # slots from a measurement to the first grant that rests on it
FAIRNESS_WINDOW = 100  # slots over which the scheduler averages a user's throughput

BLOCKS, BLOCK_HERTZ = 51, 360e3  # 20 MHz at a subcarrier spacing of 30 kHz
FREQUENCIES = (np.arange(BLOCKS) - BLOCKS // 2) * BLOCK_HERTZ
SUBBAND_SIZE = 4  # blocks
SUBBAND_STARTS = np.arange(0, BLOCKS, SUBBAND_SIZE)
SUBBAND_BLOCKS = np.diff(SUBBAND_STARTS, append=BLOCKS)
HIGHEST_EFFICIENCY = 7.4  # bit/s/Hz of a stream: 256-QAM at NR's highest code rate


def efficiency(sinr):
    """A stream's bit/s/Hz by Shannon, up to the most that NR sends."""
    return np.minimum(np.log2(1 + sinr), HIGHEST_EFFICIENCY)


def schedule(reports, average, serving):
    """One slot's grants: each cell gives each subband to its user of highest rate over average."""
    rate = reports.rank[0] * efficiency(reports.effective_sinr[0])  # (subband, user)
    in_cell = np.unique(serving)[:, None, None] == serving  # (cell, 1, user)
    metric = in_cell * rate / average  # (cell, subband, user)
    cell, subband = np.nonzero(metric.any(-1))  # users with no signal get nothing
    user = metric[cell, subband].argmax(-1)
    return {
        "user": user,
        "first_block": SUBBAND_STARTS[subband],
        "blocks": SUBBAND_BLOCKS[subband],
        "rank": reports.rank[0, user],
        "pmi": reports.pmi[0, subband, user],
    }


def simulate(channels, serving, slots, ports=PORTS, noise_power=NOISE_POWER):
    """The throughput in Mbit/s as (slot, user). `channels` is a data set or a compression."""
    carrier = {"frequencies": FREQUENCIES, "noise_power": noise_power, **ports}
    throughput = np.zeros((slots, len(serving)))
    average = np.ones(len(serving))  # not 0, since it divides the metric
    for slot in range(slots):
        if slot % REPORT_PERIOD == 0:
            reports = channels.csi(
                times=slot * SLOT_SECONDS, subband_size=SUBBAND_SIZE, station_power=POWER, **carrier
            )
        grants = schedule(reports, average, serving)
        sent_at = (slot + REPORT_DELAY) * SLOT_SECONDS
        sinr = channels.grants(time=sent_at, power=POWER, **grants, **carrier)
        by_grant = efficiency(sinr).sum((1, 2)) * BLOCK_HERTZ / 1e6
        throughput[slot] = np.bincount(grants["user"], by_grant, len(serving))
        average += (throughput[slot] - average) / FAIRNESS_WINDOW
    return throughput


def plot(exact, compressed, file):
    """The network's throughput in time, and each user's mean, from two arrays (slot, user)."""
    import matplotlib.pyplot as plt

    figure, (in_time, by_user) = plt.subplots(2, figsize=(8, 6), layout="constrained")
    milliseconds = 1e3 * SLOT_SECONDS * np.arange(len(exact))
    order, places = exact.mean(0).argsort(), np.arange(exact.shape[1])
    for name, values, shift in ("Source", exact, -0.2), ("Compression", compressed, 0.2):
        in_time.plot(milliseconds, values.sum(1), linewidth=0.8, label=name)
        by_user.bar(places + shift, values.mean(0)[order], 0.4, label=name)
    in_time.set(xlabel="Time (ms)", ylabel="All users (Mbit/s)", ylim=(0, None))
    by_user.set_xticks(places, order, fontsize=8)
    by_user.set(xlabel="User, in order of throughput", ylabel="Mean throughput (Mbit/s)")
    by_user.legend()
    figure.savefig(file, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=400)
    parser.add_argument("--plot", type=Path, help="an image file for the throughput")
    options = parser.parse_args()

    with Client() as client:
        dataset = client.import_file(CITY)
        # At rank 1, one stream has all of the power.
        compression = dataset.compress(
            noise_power=NOISE_POWER, stream_power=POWER, streams=4, scope="any"
        )
        serving = np.array(dataset.info["serving"])
        exact, compressed = (simulate(x, serving, options.slots) for x in (dataset, compression))
        dataset.delete()

    for name, throughput in ("Source", exact), ("Compression", compressed):
        users = throughput.mean(0)
        print(f"{name}: mean user {users.mean():.2f} Mbit/s, median user {np.median(users):.2f}.")
    if options.plot:
        plot(exact, compressed, options.plot)


if __name__ == "__main__":
    main()
