"""Rays as plane waves: their size beside the ray parameters, and what finding them costs."""

import math
from functools import partial

import numpy as np
from numcodecs import Blosc

from benchmarks.bench import CITIES, RELEASED, Bench, duration, in_turns, label, times, upload
from benchmarks.page import table
from benchmarks.uses import size_of
from csistore.channel import Shape
from csistore.store import block_format
from tests.support.data import CONDITIONS


def stored_rays(bench: Bench, name: str) -> dict[tuple[int, int], dict[str, np.ndarray]]:
    """The records of each link's plane waves, and their port codes. Other links have neither."""
    made = bench.uploaded(name)
    shape = Shape(*made.drop.shape)
    folder = bench.service.folder / "sources" / made.dataset.rpartition("/")[2]
    links = {pair: {} for pair in np.ndindex(shape[:2])}
    for file in folder.rglob("*.block"):
        station = int(file.name.split("-")[1])
        for group in block_format.decode(file.read_bytes(), station, shape).links.rays:
            for user in np.unique(group.users).tolist():
                waves, _, paths, delays, dopplers = group.of_users(np.array([user]))
                columns = {"paths": paths, "gains": waves.gains, "steps": waves.steps * 2**32}
                columns |= {"delays": delays, "dopplers": dopplers}
                rays = np.empty(len(paths), [(k, x.dtype, x.shape[1:]) for k, x in columns.items()])
                for key, values in columns.items():
                    rays[key] = values
                links[user, station] = {"rays": rays, "ports": (waves.rx.code, waves.tx.code)}
    return links


def steering(code: int, ports: int, steps: np.ndarray) -> np.ndarray:
    """(ray, polarisation, port), as docs/format.md says."""
    slow, place = divmod(int(code), 4)
    count = 2 if place else 1
    a, b = (
        np.exp(2j * np.pi * step[:, None] * (np.arange(size) - (size - 1) / 2))
        for step, size in zip(steps.T, (slow, ports // slow // count), strict=True)
    )
    vectors = np.moveaxis(np.einsum("ri,rj,pq->rpqij", a, b, np.eye(count)), 2, 1 + max(place, 1))
    return vectors.reshape(len(steps), count, ports)


def link_error(link: dict[str, np.ndarray], stored: dict[str, np.ndarray]) -> float:
    """Of a stored link against the drop's files, in float64 and without writing rays out."""
    if "rays" not in stored:
        return float(any(x.any() for name, x in link.items() if name in ("left", "channel")))
    if "channel" in link:
        right = link["channel"].transpose(2, 0, 1)
        left = np.broadcast_to(np.eye(right.shape[1]), (len(right), *[right.shape[1]] * 2))
    else:
        left, right = link["left"], link["right"]
    rays, steps = stored["rays"], stored["rays"]["steps"] / 2**32
    ours = np.zeros((*left.shape[:2], rays["gains"].shape[2]), complex)
    theirs = np.zeros((len(right), ours.shape[2], right.shape[2]), complex)
    ours[rays["paths"]] = (
        steering(stored["ports"][0], left.shape[1], steps[:, :2]).mT @ rays["gains"]
    )
    theirs[rays["paths"]] = steering(stored["ports"][1], right.shape[2], steps[:, 2:])

    def energy(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.einsum("pij,pji->", a.conj().mT @ a, b @ b.conj().mT).real)

    difference = np.concatenate([left, -ours], 2), np.concatenate([right, theirs], 1)
    return math.sqrt(
        max(energy(*difference), 0) / energy(left.astype(complex), right.astype(complex))
    )


def parameters_in_zstd(rays: np.ndarray) -> int:
    """Eleven float32 a ray: a power, a phase, four angles, a delay and a Doppler among them.

    The three others name the ray's interactions in DeepMIMO, and count as zeros here.
    """
    gain = rays["gains"][:, 0, 0]
    columns = [np.abs(gain), np.angle(gain), *(rays["steps"].T / 2**32)]
    columns += [rays["delays"], rays["dopplers"], *np.zeros((3, len(rays)))]
    return len(Blosc("zstd", 9).encode(np.array(columns, np.float32)))


def size_row(bench: Bench, name: str) -> list[str]:
    made, files = bench.compressed(name, 1, "any"), stored_rays(bench, name)
    rays = np.concatenate([x["rays"] for x in files.values() if "rays" in x])
    errors = bench.threads.map(lambda pair: link_error(made.drop.link(*pair), files[pair]), files)
    worst, dense = max(errors), 8 * math.prod(made.drop.shape)
    ask = (partial(bench.service.sinr, x, **CONDITIONS) for x in (made.dataset, made.path))
    seconds = in_turns(*ask, rounds=3, patience=0)
    return [
        label(name, 1),
        f"{len(rays):,} on {len(files):,}",
        f"{size_of(44 * len(rays))}; {size_of(parameters_in_zstd(rays))}",
        f"**{size_of(made.source_bytes)}**, {times(dense / made.source_bytes)}",
        f"{worst:.0e}",
        f"**{size_of(made.size)}**, {times(dense / made.size)}",
        " and ".join(map(duration, seconds)),
    ]


def cost_row(what: str, released: tuple[float, float], ours: tuple[float, float]) -> list[str]:
    """Each has a wall time and a CPU time."""
    ratios = (f"{a / b:.2f}x" for a, b in zip(ours, released, strict=True))
    return [what, duration(released[0]), duration(ours[0]), *ratios]


def run(bench: Bench) -> str:
    large = "rays-small" if bench.quick else "rays-large"
    released, ours = bench.released_store(large, anew=True), bench.uploaded(large)
    costs = [
        cost_row(
            f"{what} {large}",
            *((vars(x)[f"{key}_seconds"], vars(x)[f"{key}_cpu_seconds"]) for x in (released, ours)),
        )
        for key, what in (("upload", "uploading"), ("cold", "the first query of the source of"))
    ]
    with bench.released("--workers", "0") as old, bench.fresh_service("--workers", "0") as new:
        uploads = (partial(upload, service, bench.drop("clusters")) for service in (old, new))
        before, after = in_turns(*uploads, rounds=3, patience=0)
    costs.append(
        ["uploading clusters", duration(before), duration(after), f"{after / before:.2f}x", ""]
    )
    header = ["drop", "rays on links", "as parameters; in zstd", "exact source", "its worst link"]
    header += ["at 1%, scope `any`", "SINR from each"]
    sizes = table(
        header, [size_row(bench, name) for name in (*CITIES[: 1 if bench.quick else 3], large)]
    )
    return f"{sizes}\n\n{table(['', f'commit {RELEASED}', 'this version', 'wall', 'CPU'], costs)}"
