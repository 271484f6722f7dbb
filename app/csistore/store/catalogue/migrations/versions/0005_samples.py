"""Data sets may be sampled, and a link of a time series has a file for each run of snapshots."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    """From revision 0004."""
    for name in "frequencies", "times":
        op.add_column("datasets", sa.Column(name, sa.JSON(none_as_null=True)))
    op.add_column("datasets", sa.Column("snapshot_interval", sa.Double))
    op.add_column(
        "datasets", sa.Column("segment_length", sa.Integer, nullable=False, server_default="1")
    )
    # The primary key grows, which SQLite allows only in a new table.
    owner = sa.ForeignKey("datasets.id", ondelete="CASCADE")
    files = op.create_table(
        "link_files",
        sa.Column("dataset_id", sa.String(32), owner, primary_key=True),
        sa.Column("user", sa.Integer, primary_key=True),
        sa.Column("station", sa.Integer, primary_key=True),
        sa.Column("first", sa.Integer, primary_key=True),
        sa.Column("snapshots", sa.Integer, nullable=False),
        sa.Column("upload", sa.String(16), nullable=False),
        sa.Column("bytes", sa.BigInteger, nullable=False),
        sa.Column("decoded_bytes", sa.BigInteger, nullable=False),
        sa.Column("crc", sa.BigInteger, nullable=False),
        sa.Column("energy", sa.Double, nullable=False),
        sa.Column("has_delays", sa.Boolean, nullable=False),
        sa.Column("has_dopplers", sa.Boolean, nullable=False),
        sa.Column("max_doppler", sa.Double, nullable=False),
    )
    new = {"first": sa.literal(0), "snapshots": sa.literal(0), "decoded_bytes": sa.column("bytes")}
    names = [column.name for column in files.columns]
    old = sa.select(*(new.get(name, sa.column(name)).label(name) for name in names))
    op.execute(files.insert().from_select(names, old.select_from(sa.table("links"))))
    op.drop_table("links")
