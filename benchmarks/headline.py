"""The table of the README: size and speed from one compression of each drop, beside its rivals."""

from benchmarks.drops import CITY
from benchmarks.page import duration, faster, size, smaller, table
from benchmarks.sinr import ONE_FREQUENCY, SLOT

SHOWS = "stores", "sinr"
KINDS = {"nr": "3GPP clusters", "clusters": "3GPP clusters", "rays-small": "3GPP rays"}
KINDS |= {CITY: "a ray-traced city"}


def row(name, store, queries):
    users, _, rx, tx, _ = store["shape"]
    ours, rival = store["compression"]["bytes"], store["rival"]
    return [
        f"{name}: {KINDS[name]}, {users} users, {rx} x {tx}",
        f"{size(ours)} of {store['form']}",
        f"**{smaller(ours, rival['bytes'])}** ({rival['name']}: {size(rival['bytes'])})",
        *(
            f"{duration(x['compression'])}, **{faster(x['compression'], x['NumPy'])}**"
            for x in (queries[ONE_FREQUENCY], queries[SLOT])
        ),
    ]


def show(stores, seconds, pages):
    header = [
        "network",
        "compressed to 1% SINR error",
        "against another file, in zstd",
        "SINR at one frequency, against NumPy",
        "a slot of 273 blocks, against NumPy",
    ]
    rows = [row(name, store, seconds[name]) for name, store in stores.items()]
    pages.put("headline", table(header, rows))
