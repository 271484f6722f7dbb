"""A row stands for a block of links. A link that is stored already becomes a block of one."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    """From revision 0006."""
    # The primary key changes, which SQLite allows only in a new table.
    owner = sa.ForeignKey("datasets.id", ondelete="CASCADE")
    blocks = op.create_table(
        "source_blocks",
        sa.Column("dataset_id", sa.String(32), owner, primary_key=True),
        sa.Column("station", sa.Integer, primary_key=True),
        sa.Column("user", sa.Integer, primary_key=True),
        sa.Column("first", sa.Integer, primary_key=True),
        sa.Column("upload", sa.String(16), primary_key=True),
        sa.Column("users", sa.Integer, nullable=False),
        sa.Column("snapshots", sa.Integer, nullable=False),
        sa.Column("file", sa.String(64)),
        sa.Column("bytes", sa.BigInteger, nullable=False),
        sa.Column("crc", sa.BigInteger, nullable=False),
        sa.Column("decoded_bytes", sa.BigInteger, nullable=False),
        sa.Column("largest_link", sa.BigInteger, nullable=False),
        sa.Column("has_delays", sa.Boolean, nullable=False),
        sa.Column("has_dopplers", sa.Boolean, nullable=False),
        sa.Column("max_doppler", sa.Double, nullable=False),
        sa.Column("delay_deviation", sa.Double, nullable=False),
        sa.Column("doppler_deviation", sa.Double, nullable=False),
        sa.Column("energy", sa.Double, nullable=False),
        sa.Column("replaced", sa.LargeBinary),
        sa.Column("silent", sa.LargeBinary),
        sa.Column("norms", sa.LargeBinary),
    )
    user, station, first, upload = (
        sa.cast(sa.column(name), sa.Text) for name in ("user", "station", "first", "upload")
    )
    new: dict[str, Any] = {
        "users": sa.literal(1),
        "largest_link": sa.column("decoded_bytes"),
        "file": sa.case(
            (sa.column("snapshots") == 0, user + "-" + station + "-" + upload + ".npz"),
            else_=upload + "/" + user + "-" + station + "-" + first + ".npz",
        ),
    }
    names = [x.name for x in blocks.columns if not isinstance(x.type, sa.LargeBinary)]
    old = sa.select(*(new.get(name, sa.column(name)).label(name) for name in names))
    op.execute(blocks.insert().from_select(names, old.select_from(sa.table("link_files"))))
    op.drop_table("link_files")

    op.add_column("request_keys", sa.Column("first_snapshot", sa.Integer))
    op.add_column(
        "request_keys", sa.Column("format_version", sa.Integer, nullable=False, server_default="2")
    )
