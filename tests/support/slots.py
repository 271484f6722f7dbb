"""Random queries that use every field of a slot."""

import numpy as np

from tests.support.data import noise

DOWNLINK = ["svd", "rzf", "rzf_antennas", "conjugate", "codebook"]


def random_query(rng, shape, noise_power, most_streams=4, frequencies=4):
    users, stations, rx, tx, _ = shape

    def maybe(value, share=0.5):
        return value if rng.random() < share else None

    def some_repeated(*sizes):
        return [size if rng.random() < 0.7 else 1 for size in sizes]

    chosen = rng.permutation(users)[: rng.integers(1, users + 1)]
    grid = int(rng.integers(1, 3)), int(rng.integers(1, frequencies + 1)), len(chosen)
    streams, uplink = int(rng.integers(min(rx, tx, most_streams)) + 1), rng.random() < 0.3
    precoder = str(rng.choice(["svd", "codebook"] if uplink else DOWNLINK))
    powers = some_repeated(*grid, streams)
    query = {
        "users": chosen,
        "serving": maybe(rng.integers(stations, size=users), 0.3),
        "times": rng.uniform(0, 0.02, grid[0]),
        "frequencies": rng.uniform(-2e7, 2e7, grid[1]),
        "csi_times": maybe(rng.uniform(-0.02, 0, some_repeated(grid[0])), 0.3),
        "csi_frequencies": maybe(rng.uniform(-2e7, 2e7, some_repeated(grid[1])), 0.3),
        "streams": streams,
        "stream_power": rng.uniform(0.1, 3, powers) * (rng.random(powers) < 0.7),
        "noise_power": noise_power
        * rng.uniform(0.5, 5, some_repeated(stations if uplink else len(chosen))),
        "precoder": precoder,
        "direction": "uplink" if uplink else "downlink",
        "interference": str(rng.choice(["all", "all", "first_user", "none"])),
    }
    if precoder.startswith("rzf"):
        query["regularization"] = maybe(noise_power * rng.uniform(1, 100))
    if precoder == "codebook":
        antennas = rx if uplink else tx
        query["codebook"] = noise(5, antennas, streams, seed=rng.integers(99)) / antennas
        query["codebook_index"] = rng.integers(5, size=some_repeated(*grid))
    return {name: value for name, value in query.items() if value is not None}


def stored_serving(query, serving):
    return {"serving": np.asarray(serving)} | query
