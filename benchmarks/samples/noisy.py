"""What ratio noise leaves, on a synthetic stand-in for measured CSI."""

import numpy as np

from benchmarks.bench import Bench, compress, times
from benchmarks.exact import Array
from benchmarks.page import table
from benchmarks.uses import percent
from tests.support.data import noise
from tests.support.service import Service

SIDE, SUBCARRIERS, SPACING = 8, 64, 312.5e3  # a square array at half a wavelength, and 20 MHz
RAYS, DELAY_SPREAD = 20, 100e-9
POSITIONS, FEWER_POSITIONS = 2000, 200
SNRS_DB, SHARES_OF_NOISE = (10, 20, 30), (1.5, 1.1, 0.5)
FREQUENCIES = SPACING * np.arange(SUBCARRIERS)


def noiseless(positions: int) -> Array:
    """(position, station, rx, tx, frequency), at a mean power of 1. Positions are independent."""
    rng, ports = np.random.default_rng(1), np.indices((SIDE, SIDE)).reshape(2, -1).T
    delays = rng.exponential(DELAY_SPREAD, (positions, RAYS, 1))
    gains = noise(positions, RAYS, 1, seed=2) * np.exp(-delays / DELAY_SPREAD / 2)
    azimuth = rng.uniform(-np.pi / 3, np.pi / 3, (positions, RAYS))
    elevation = rng.uniform(-np.pi / 9, np.pi / 9, (positions, RAYS))
    directions = np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], 1)
    steering = np.exp(1j * np.pi * (ports @ directions))  # (position, tx, ray)
    h = steering @ (gains * np.exp(-2j * np.pi * delays * FREQUENCIES))
    h /= np.sqrt(np.mean(np.abs(h) ** 2, (1, 2), keepdims=True))
    return np.asarray(h[:, None, None], np.complex64)


def link_errors(truth: Array, found: Array) -> Array:
    ours, theirs = (x.reshape(len(x), -1) for x in (found - truth, truth))
    return np.asarray(np.linalg.norm(ours, axis=1) / np.linalg.norm(theirs, axis=1))


def rows_of(
    service: Service, positions: int, snr_db: int, shares: tuple[float, ...]
) -> list[list[str]]:
    clean, snr = noiseless(positions), 10 ** (snr_db / 10)
    measured = clean + noise(*clean.shape, seed=snr_db) * (2 * snr) ** -0.5
    dataset, rows = service.upload(channels=measured, frequencies=FREQUENCIES), []
    for share in shares:
        target = round(share * (1 + snr) ** -0.5, 3)
        path = compress(service, dataset, max_link_error=target)
        files = (service.folder / path.removeprefix("/v1/")).rglob("*")
        size = sum(file.stat().st_size for file in files if file.is_file())
        found = service.tensors(path, positions, 1).reshape(clean.shape)
        rows.append(
            [
                f"{positions:,}",
                f"{snr_db} dB",
                f"{target} ({share} of the noise)",
                f"**{times(measured.nbytes / size)}**",
                f"{link_errors(measured, found).max():.4f}",
                percent(link_errors(clean, found).mean()),
            ]
        )
    service.call("DELETE", dataset, 204)
    return rows


def run(bench: Bench) -> str:
    few, many = (20, 200) if bench.quick else (FEWER_POSITIONS, POSITIONS)
    cases = [*((few, snr, SHARES_OF_NOISE) for snr in SNRS_DB), (many, 20, SHARES_OF_NOISE[:1])]
    header = "positions", "SNR", "`max_link_error`", "byte ratio", "worst link", "from noiseless"
    return table(header, [row for case in cases for row in rows_of(bench.service, *case)])
