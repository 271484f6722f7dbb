"""A Sionna PHY channel model that draws its channels from csistore.

    model = StoredChannel(compression, users=[0, 1], stations=[0])
    channel = OFDMChannel(model, resource_grid)

Run as a program, it compares what Sionna makes of the paths with csistore's own channels.
Needs sionna-no-rt (2.2) and csistore in one environment, and a service at CSISTORE_URL.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from sionna.phy.channel import ChannelModel, GenerateOFDMChannel, subcarrier_frequencies
from sionna.phy.ofdm import ResourceGrid

from csistore import Client


class StoredChannel(ChannelModel):
    """The downlink of a data set or a compression: users receive, and stations transmit.

    Each example of a batch takes the next stretch of time, from `time` seconds on. A time series
    with no Dopplers must have a snapshot at each of those steps.
    """

    def __init__(self, network, users=None, stations=None, time=0.0, **options):
        super().__init__(**options)
        self.network, self.links, self.time = network, {"users": users, "stations": stations}, time

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        steps = np.arange((batch_size or 1) * num_time_steps).reshape(-1, num_time_steps)
        # One request for each example, since the delays of a series may change between them.
        examples = [
            self.network.paths(times=self.time + row / sampling_frequency, **self.links)
            for row in steps
        ]
        self.time += steps.size / sampling_frequency
        a, tau = (np.concatenate(parts) for parts in zip(*examples, strict=True))
        return (
            torch.as_tensor(a, dtype=self.cdtype, device=self.device),
            torch.as_tensor(tau, dtype=self.dtype, device=self.device),
        )


def through_sionna(network, grid, batch_size, **links):
    """H as (time, frequency, user, station, rx, tx), with the examples one after another."""
    h = GenerateOFDMChannel(StoredChannel(network, **links), grid)(batch_size)
    # from (batch, user, rx, station, tx, symbol, subcarrier)
    return h.permute(0, 5, 6, 1, 3, 2, 4).flatten(0, 1).cpu().numpy()


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    city = Path(__file__).with_name("rt_etoile.npz")
    parser.add_argument("drop", nargs="?", type=Path, default=city, help="with delays and Dopplers")
    drop = parser.parse_args().drop
    torch.set_num_threads(1)
    grid = ResourceGrid(num_ofdm_symbols=7, fft_size=12, subcarrier_spacing=30e3)
    batch_size, links = 2, {"users": [0, 1], "stations": [0]}
    instants = {
        "times": np.arange(batch_size * grid.num_ofdm_symbols) * grid.ofdm_symbol_duration,
        "frequencies": subcarrier_frequencies(grid.fft_size, grid.subcarrier_spacing).tolist(),
    }
    with Client() as client:
        dataset = client.import_file(drop)
        compression = dataset.compress(max_link_error=0.01)
        found = through_sionna(compression, grid, batch_size, **links)
        ours, exact = (x.channels(**instants, **links) for x in (compression, dataset))
        dataset.delete()

    print("Relative distance of Sionna's OFDM channels, drawn from the compression,")
    print(f"  from the compression's channels: {distance(found, ours):.1e}")
    print(f"  from the source's channels:      {distance(found, exact):.1e}")


if __name__ == "__main__":
    main()
