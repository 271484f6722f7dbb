"""A proportional-fair scheduler in NumPy, on SINR from the service at CSISTORE_URL.

In every slot, each cell gives each resource block to one user. Both that choice and the precoders
rest on channels that were measured a few slots before.
"""

import numpy as np

from csistore import Client
from csistore.channel import sample_arrays

SLOTS = 100
SLOT_SECONDS = 0.5e-3
CSI_AGE = 4 * SLOT_SECONDS
FREQUENCIES = np.arange(-12, 12) * 360e3  # one for each resource block
CONDITIONS = {"noise_power": 2.5e-14, "streams": 2}


def rates(channels, **fields):
    """Bit/s/Hz as (frequency, user), at one time."""
    sinr = channels.sinr(frequencies=FREQUENCIES, **CONDITIONS, **fields)
    return np.log2(1 + sinr[0]).sum(-1)


def schedule(metric, serving):
    """Watts as (frequency, user): 1 for the user of each cell with the highest metric, else 0."""
    power = np.zeros_like(metric)
    for station in np.unique(serving):
        best = np.where(serving == station, metric, -np.inf).argmax(1)
        power[np.arange(len(power)), best] = 1
    return power


def simulate(channels, serving):
    """Each user's mean rate in bit/s/Hz. `channels` is a data set or a compression."""
    delivered = np.full(len(serving), 1e-9)  # not 0, since it divides the metric
    for measured in np.arange(SLOTS) * SLOT_SECONDS:
        alone = rates(channels, times=measured, interference="none")
        power = schedule(alone / delivered, serving)[None, :, :, None]  # all streams alike
        sent = rates(channels, times=measured + CSI_AGE, csi_times=measured, stream_power=power)
        delivered += sent.mean(0)
    return delivered / SLOTS


def main():
    with Client() as client:
        dataset = client.upload(**sample_arrays(users=21), name="scheduler example (synthetic)")
        serving = np.array(dataset.info["serving"])
        for name, channels in ("Source", dataset), ("Compression", dataset.compress(**CONDITIONS)):
            rate = simulate(channels, serving)
            print(f"{name}: mean rate {rate.mean():.3f} bit/s/Hz, worst user {rate.min():.3f}.")
        dataset.delete()


if __name__ == "__main__":
    main()
