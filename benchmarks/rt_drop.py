"""Ray-trace a city with Sionna RT, and save its `a`, `tau` and `doppler` as a user would.

    python rt_drop.py munich.npz --scene munich
    python rt_drop.py rt_etoile.npz --scene etoile --stations 5 --users 30 --radius 160

It needs `pip install sionna-rt==2.2.0`. On a CPU it also needs LLVM 19 (Debian's libllvm19), with
DRJIT_LIBLLVM_PATH set to its libLLVM-19.so: LLVM 15 aborts with "Cannot select: f32 = fminimum".
"""

import argparse
from pathlib import Path

import numpy as np
import sionna.rt as rt  # before mitsuba, whose variant it chooses

import mitsuba as mi  # isort: skip

CARRIER = 3.5e9
MAST, HANDSET = 4.0, 1.5  # metres above the roof, and above the street
SPEEDS = 0.0, 1.4, 14.0  # m/s, taken in turn
SKY = 1000.0
DEPTH = 5  # the most interactions on a path
SAMPLES = 200_000  # rays from each station


def surface(scene: rt.Scene, xy: np.ndarray) -> np.ndarray:
    """The height of the first thing that a ray from the sky meets at each point."""
    origins = mi.Point3f(xy[:, 0], xy[:, 1], SKY)
    return SKY - scene.mi_scene.ray_intersect(mi.Ray3f(origins, mi.Vector3f(0, 0, -1))).t.numpy()


def place(
    scene: rt.Scene, stations: int, users: int, radius: float, rng: np.random.Generator
) -> None:
    """Stations on high roofs around a ring, facing its centre; users in the streets within it."""
    xy = rng.uniform(-1.2 * radius, 1.2 * radius, (20_000, 2))
    height = surface(scene, xy)
    for k in range(stations):
        angle = 2 * np.pi * k / stations
        distance = np.hypot(*(xy - radius * np.array([np.cos(angle), np.sin(angle)])).T)
        near = np.flatnonzero((distance < 40) & np.isfinite(height) & (height < 45))
        roof = near[np.argmax(height[near])]
        position = [*map(float, xy[roof]), float(height[roof]) + MAST]
        scene.add(rt.Transmitter(f"station{k}", position, look_at=[0, 0, 0]))
    streets = np.flatnonzero((np.abs(height) < 0.5) & (np.hypot(*xy.T) < radius))
    for u, spot in enumerate(rng.choice(streets, users, replace=False)):
        heading = float(rng.uniform(0, 2 * np.pi))
        velocity = SPEEDS[u % len(SPEEDS)] * np.array([np.cos(heading), np.sin(heading), 0])
        position = [*map(float, xy[spot]), float(height[spot]) + HANDSET]
        scene.add(rt.Receiver(f"user{u}", position, [heading, 0, 0], velocity=velocity.tolist()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path)
    parser.add_argument("--scene", default="munich", choices=["munich", "etoile", "florence"])
    parser.add_argument("--stations", type=int, default=6)
    parser.add_argument("--users", type=int, default=36)
    parser.add_argument("--radius", type=float, default=180, help="of the ring, in metres")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    scene = rt.load_scene(getattr(rt.scene, args.scene))
    scene.frequency = CARRIER
    scene.tx_array = rt.PlanarArray(num_rows=4, num_cols=8, pattern="tr38901", polarization="cross")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=2, pattern="iso", polarization="VH")
    place(scene, args.stations, args.users, args.radius, np.random.default_rng(args.seed))
    paths = rt.PathSolver()(
        scene,
        max_depth=DEPTH,
        samples_per_src=SAMPLES,
        synthetic_array=True,
        refraction=False,
        diffraction=False,
        seed=args.seed,
    )
    a, tau = paths.cir(out_type="numpy")
    np.savez_compressed(args.output, a=a, tau=tau, doppler=paths.doppler.numpy())


if __name__ == "__main__":
    main()
