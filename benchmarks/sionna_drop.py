#!/usr/bin/env python3
"""Draw a hexagonal 3GPP TR 38.901 drop with Sionna 2.2 and save it as a folder of .npy files.

Set-up, in a venv of its own:  pip install torch==2.13.0 && pip install sionna-no-rt==2.2.0

Every drop has   serving (user,)  the strongest station, so cells are unevenly loaded
                 delays  (user, station, path)  seconds
--level cluster  channels (user, station, rx, tx, path)   Sionna's own output, about 24 paths
--level ray      left (user, station, path, rx, 2), right (user, station, path, 2, tx) and
                 dopplers (user, station, path) in hertz. Path p of a link is left[p] @ right[p];
                 path 0 is the line of sight, then 20 rays for each cluster (401 paths in UMa).
--snapshots N    gives `channels` a last axis of N snapshots, 1 ms apart, and writes the users'
                 speeds in m/s to speeds.txt

A whole drop does not fit in memory, so this calls Sionna's private per-link steps.
"""

import argparse
import copy
from pathlib import Path

import numpy as np
import torch
from numpy.lib.format import open_memmap
from sionna.phy import config
from sionna.phy.channel.tr38901 import ChannelCoefficientsGenerator, PanelArray, UMa, UMi
from sionna.sys import gen_hexgrid_topology

CARRIER = 3.5e9
SNAPSHOT_RATE = 1e3
RAYS_PER_CLUSTER = 20
PANELS = {
    2: (1, 1),
    4: (1, 2),
    8: (2, 2),
    16: (2, 4),
    32: (4, 4),
    64: (4, 8),
    128: (8, 8),
    256: (8, 16),
    512: (16, 16),
}


class Captured(Exception):
    """Carries the drop's rays out of Sionna before it builds every coefficient at once."""


def panel(ports, pattern):
    rows, cols = PANELS[ports]
    return PanelArray(
        num_rows_per_panel=rows,
        num_cols_per_panel=cols,
        polarization="dual",
        polarization_type="cross",
        antenna_pattern=pattern,
        carrier_frequency=CARRIER,
    )


def one_link(drop, user, station):
    link = copy.copy(drop)
    u, s = slice(user, user + 1), slice(station, station + 1)
    for name, value in vars(drop).items():
        if torch.is_tensor(value):
            index = {"tx_orientations": (s,), "rx_orientations": (u,), "velocities": (u,)}.get(
                name, (s, u)
            )
            setattr(link, name, value[(slice(None), *index)])
    return link


def capture_rays(model):
    def capture(*args):
        raise Captured(*args[2:])

    model._modules.pop("_cir_sampler", None)
    object.__setattr__(model, "_cir_sampler", capture)
    try:
        model(1, 1.0)
    except Captured as captured:
        return captured.args


def ray_factors(rx_side, tx_side, rays, topology, rice):
    """One link's rays as left @ right: the receive side carries the 2 x 2 polarisation matrix."""
    step = 1e-5
    times = torch.tensor([0.0, step])
    phases = rays.phases if rays.phases is not None else rx_side._step_10(rays.aoa.shape)
    k = float(rice) if bool(topology.los) else 0.0
    direct = rx_side._step_11_los(topology, times)[0, 0, 0] * (k / (k + 1)) ** 0.5
    scattered = (
        rx_side._step_11_nlos(phases, topology, rays, times)[0, 0, 0].flatten(0, 1) / (k + 1) ** 0.5
    )
    left = torch.cat([direct, scattered]).numpy()
    dopplers = np.angle((left[..., 1] * left[..., 0].conj()).sum((1, 2))) / (2 * np.pi * step)

    angles = [
        torch.cat([getattr(topology, f"los_{a}")[..., None], getattr(rays, a).flatten(3)], 3)[
            ..., None
        ]
        for a in ("aoa", "aod", "zoa", "zod")
    ]
    steering = tx_side._step_11_array_offsets(topology, *angles)[0, 0, 0, :, 0, 0].numpy()
    polarisation = np.eye(2, dtype=np.float32)[:, tx_side._gather_ind_tx.numpy()]
    delays = np.concatenate([[0.0], np.repeat(rays.delays[0, 0, 0].numpy(), RAYS_PER_CLUSTER)])
    return {
        "left": left[..., 0],
        "right": steering[:, None] * polarisation,
        "delays": delays,
        "dopplers": dopplers,
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--scenario", choices=["uma", "umi"], default="uma")
    parser.add_argument("--level", choices=["cluster", "ray"], default="cluster")
    parser.add_argument("--stations", type=int, default=21, help="at most 21")
    parser.add_argument("--users-per-cell", type=int, default=2)
    parser.add_argument("--rx", type=int, choices=PANELS, default=8)
    parser.add_argument("--tx", type=int, choices=PANELS, default=256)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--snapshots", type=int, default=1)
    parser.add_argument("--max-speed", type=float, default=8.0, help="m/s; the least is 0.8")
    args = parser.parse_args()
    if args.snapshots > 1 and args.level == "ray":
        parser.error("--snapshots needs --level cluster: rays have Dopplers instead")

    config.seed = args.seed
    rx, tx, point = panel(args.rx, "omni"), panel(args.tx, "38.901"), panel(2, "38.901")
    model = {"uma": UMa, "umi": UMi}[args.scenario](CARRIER, "low", rx, tx, "downlink")
    speeds = {"min_ut_velocity": 0.8, "max_ut_velocity": args.max_speed}
    model.set_topology(*gen_hexgrid_topology(1, 1, args.users_per_cell, args.scenario, **speeds))
    whole = model._cir_sampler
    rx_side = ChannelCoefficientsGenerator(CARRIER, point, rx, False)
    tx_side = ChannelCoefficientsGenerator(CARRIER, tx, point, False)
    rice, rays, topology, cluster_spread = capture_rays(model)
    gains = (10 ** (-model._lsp.pathloss / 20) * model._lsp.sf.sqrt())[0].numpy()

    args.out.mkdir(parents=True, exist_ok=True)
    power = np.empty((args.stations * args.users_per_cell, args.stations))
    files = {}
    for user, station in np.ndindex(power.shape):
        link_rays, link_topology = one_link(rays, user, station), one_link(topology, user, station)
        here = np.s_[:, station : station + 1, user : user + 1]
        if args.level == "ray":
            link, scaled = (
                ray_factors(rx_side, tx_side, link_rays, link_topology, rice[here]),
                "left",
            )
        else:
            drawn = rice[here], link_rays, link_topology, cluster_spread[here]
            h, delays = whole(args.snapshots, SNAPSHOT_RATE, *drawn)
            series = h[0, 0, 0].permute(1, 2, 0, 3).numpy()  # (rx, tx, path, snapshot)
            link = {
                "channels": series if args.snapshots > 1 else series[..., 0],
                "delays": delays[0, 0, 0].numpy(),
            }
            scaled = "channels"
        link[scaled] = link[scaled] * gains[station, user]
        power[user, station] = np.linalg.norm(link[scaled])
        for name, value in link.items():
            if name not in files:
                files[name] = open_memmap(
                    args.out / f"{name}.npy", "w+", value.dtype, power.shape + value.shape
                )
            files[name][user, station] = value
    if args.snapshots > 1:
        np.savetxt(args.out / "speeds.txt", topology.velocities[0, : len(power)].norm(dim=-1))
    np.save(args.out / "serving.npy", power.argmax(1))
    print({name: array.shape for name, array in files.items()})


if __name__ == "__main__":
    main()
