"""A proportional-fair scheduler that asks the service at CSISTORE_URL for SINR in every slot."""

import warnings

import numpy as np

from csistore import Client
from csistore.channel import sample_arrays
from csistore.errors import UnverifiedWarning

SLOTS = 200
SLOT_SECONDS = 0.5e-3
FREQUENCIES = np.arange(-4, 4) * 2.5e6


def main():
    with Client() as client:
        dataset = client.upload(**sample_arrays(users=21), name="scheduler example (synthetic)")
        # The error is verified with every user scheduled. Fewer users mean less interference to
        # hide errors behind, so ask for a tighter target, and accept the warning that says so.
        compression = dataset.compress(noise_power=2.5e-14, streams=2, max_sinr_error=0.003)
        warnings.simplefilter("ignore", UnverifiedWarning)

        serving = np.array(dataset.info["serving"])
        cells = [np.flatnonzero(serving == station) for station in np.unique(serving)]
        last_rate, delivered = np.ones(len(serving)), np.full(len(serving), 1e-3)
        for slot in range(SLOTS):
            users = [cell[np.argmax(last_rate[cell] / delivered[cell])] for cell in cells]
            sinr = compression.sinr(users=users, times=slot * SLOT_SECONDS, frequencies=FREQUENCIES)
            last_rate[users] = np.log2(1 + sinr[0]).sum(-1).mean(0)
            delivered[users] += last_rate[users]
        dataset.delete()

    rates = delivered / SLOTS
    print(f"Mean rate {rates.mean():.2f} bit/s/Hz, worst user {rates.min():.2f}.")


if __name__ == "__main__":
    main()
