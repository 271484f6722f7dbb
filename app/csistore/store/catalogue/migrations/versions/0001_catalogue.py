"""The first catalogue."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    """Set up an empty database."""
    op.create_table(
        "datasets",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("name", sa.Text),
        sa.Column("description", sa.Text),
        sa.Column("users", sa.Integer, nullable=False),
        sa.Column("stations", sa.Integer, nullable=False),
        sa.Column("rx", sa.Integer, nullable=False),
        sa.Column("tx", sa.Integer, nullable=False),
        sa.Column("paths", sa.Integer, nullable=False),
        sa.Column("serving", sa.JSON(none_as_null=True)),
        sa.Column("state", sa.String(16), nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
    )
    op.create_table(
        "links",
        sa.Column(
            "dataset_id",
            sa.String(32),
            sa.ForeignKey("datasets.id", ondelete="CASCADE"),
            primary_key=True,
        ),
        sa.Column("user", sa.Integer, primary_key=True),
        sa.Column("station", sa.Integer, primary_key=True),
        sa.Column("upload", sa.String(16), nullable=False),
        sa.Column("bytes", sa.BigInteger, nullable=False),
        sa.Column("crc", sa.BigInteger, nullable=False),
        sa.Column("energy", sa.Double, nullable=False),
        sa.Column("has_delays", sa.Boolean, nullable=False),
        sa.Column("has_dopplers", sa.Boolean, nullable=False),
    )
    op.create_table(
        "compressions",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column(
            "dataset_id",
            sa.String(32),
            sa.ForeignKey("datasets.id", ondelete="CASCADE"),
            nullable=False,
            index=True,
        ),
        sa.Column("request", sa.JSON, nullable=False),
        sa.Column("status", sa.String(16), nullable=False, index=True),
        sa.Column("stage", sa.Text),
        sa.Column("progress", sa.Double, nullable=False),
        sa.Column("attempt", sa.Integer, nullable=False),
        sa.Column("crashes", sa.Integer, nullable=False),
        sa.Column("lease_until", sa.Double),
        sa.Column("report", sa.JSON(none_as_null=True)),
        sa.Column("files", sa.JSON(none_as_null=True)),
        sa.Column("error", sa.Text),
        sa.Column("created_at", sa.Double, nullable=False),
    )
    op.create_table(
        "garbage",
        sa.Column("key", sa.String(128), primary_key=True),
        sa.Column("due", sa.Double, nullable=False),
        sa.Column("doomed", sa.Boolean, nullable=False),
    )
    op.create_table(
        "charts",
        sa.Column(
            "id",
            sa.String(32),
            sa.ForeignKey("compressions.id", ondelete="CASCADE"),
            primary_key=True,
        ),
        sa.Column("data", sa.JSON, nullable=False),
    )
    op.create_table(
        "request_keys",
        sa.Column("key", sa.String(64), primary_key=True),
        sa.Column("fingerprint", sa.String(64), nullable=False),
        sa.Column(
            "dataset_id",
            sa.String(32),
            sa.ForeignKey("datasets.id", ondelete="CASCADE"),
            index=True,
        ),
        sa.Column(
            "compression_id",
            sa.String(32),
            sa.ForeignKey("compressions.id", ondelete="CASCADE"),
            index=True,
        ),
    )
