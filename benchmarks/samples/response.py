"""Some cells of clusters as a frequency response, against SZ3 at the same SINR error."""

import io
import math
from functools import partial

import h5py
import hdf5plugin
import numpy as np

from benchmarks.drops import BLOCKS
from benchmarks.exact import NOISE
from benchmarks.judge import SCHEDULED, worst_mean
from benchmarks.page import percent, size, table
from benchmarks.samples.drops import Response
from benchmarks.samples.judge import SampleJudge
from benchmarks.samples.oracle import exact_sinr

UPLOAD, CELLS, STREAMS = "response", 5, 1000
# SZ3's tolerance grows with a link's power to this exponent, and is this much less on a serving
# link. Of the exponents 0, 0.25 and 0.5 and the factors 0.1, 0.3 and 1, these take fewest bytes.
EXPONENT, SERVING_FACTOR = 0.25, 0.1
CLOSE, MOST_STEPS = 0.03, 5  # of the search for an equal error


def through_sz3(link, tolerance):
    """The bytes of a link (frequency, rx, tx) in SZ3, and what is decoded from those.

    SZ3 gets a row of frequencies for each antenna pair, and for each of the two parts.
    """
    rows = np.moveaxis([link.real, link.imag], 1, -1) / np.float32(tolerance)
    flat, sz3 = rows.reshape(-1, len(link)), hdf5plugin.SZ3(absolute=0.5)
    with h5py.File(io.BytesIO(), "w", rdcc_nbytes=0) as file:  # with no cache, a read decodes
        stored = file.create_dataset("link", data=flat, chunks=flat.shape, **sz3)
        real, imag = np.moveaxis(stored[:].reshape(rows.shape), -1, 1) * np.float32(tolerance)
        return stored.id.get_storage_size(), np.ascontiguousarray(real + 1j * imag)


def sz3_at(goal, response, serving, judge):
    """The bytes and the worst mean error of SZ3, at the tolerances that bring that near `goal`."""
    tolerances, scale = {}, 0.1
    for (user, station), link in response.items():
        power = max(1, float(np.mean(np.abs(link) ** 2)) / NOISE)
        factor = SERVING_FACTOR if serving[user] == station else 1
        tolerances[user, station] = math.sqrt(NOISE) * power**EXPONENT * factor
    for _ in range(MOST_STEPS):
        total, decoded = 0, Response()
        for pair, link in response.items():
            count, decoded[pair] = through_sz3(link, scale * tolerances[pair])
            total += count
        error = worst_mean(judge.errors(partial(exact_sinr, decoded), SCHEDULED))
        if abs(error / goal - 1) <= CLOSE:
            break
        scale *= goal / error
    return total, error


def run(bench):
    whole = bench.drop("clusters")
    drop = whole.cells(min(CELLS, whole.shape[1]))
    response = Response.of(drop)

    def arrays():
        links = np.array([link.transpose(1, 2, 0) for link in response.values()])
        channels = links.reshape(*drop.shape[:4], len(BLOCKS))
        return {"channels": channels, "frequencies": BLOCKS, "serving": drop.serving}

    source, made = bench.source(UPLOAD, arrays), bench.compression(UPLOAD)
    judge = SampleJudge(bench, drop, response, STREAMS)
    error = worst_mean(judge.of_service(made.handle, SCHEDULED))
    return {
        "dense complex64": (sum(link.nbytes for link in response.values()), None),
        "csistore's exact source": (source.bytes, None),
        "SZ3": sz3_at(error, response, drop.serving, judge),
        "csistore's compression": (made.bytes, error),
    }


def show(figures, pages):
    rows = [
        [name, size(count), "" if error is None else percent(error)]
        for name, (count, error) in figures.items()
    ]
    pages.put("response", table(["kept as", "size", "worst mean SINR error"], rows))
