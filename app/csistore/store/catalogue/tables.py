"""The tables as they are after the last migration."""

import sqlalchemy as sa

metadata = sa.MetaData()

datasets = sa.Table(
    "datasets",
    metadata,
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
    sa.Column("warnings", sa.JSON, nullable=False, server_default="{}"),
    sa.Column("max_doppler", sa.Double, nullable=False, server_default="0"),
    sa.Column("frequencies", sa.JSON(none_as_null=True)),
    sa.Column("times", sa.JSON(none_as_null=True)),
    sa.Column("snapshot_interval", sa.Double),
    sa.Column("segment_length", sa.Integer, nullable=False, server_default="1"),
    sa.Column("delay_deviation", sa.Double, nullable=False, server_default="0"),
    sa.Column("doppler_deviation", sa.Double, nullable=False, server_default="0"),
)

source_blocks = sa.Table(
    "source_blocks",
    metadata,
    sa.Column("dataset_id", sa.ForeignKey("datasets.id", ondelete="CASCADE"), primary_key=True),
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

upload_warnings = sa.Table(
    "upload_warnings",
    metadata,
    sa.Column("dataset_id", sa.ForeignKey("datasets.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("upload", sa.String(16), primary_key=True),
    sa.Column("position", sa.Integer, primary_key=True),
    sa.Column("text", sa.Text, nullable=False),
    sa.Column("changes_answers", sa.Boolean, nullable=False),
)

compressions = sa.Table(
    "compressions",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),
    sa.Column(
        "dataset_id", sa.ForeignKey("datasets.id", ondelete="CASCADE"), nullable=False, index=True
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
    sa.Column("warnings", sa.JSON, nullable=False, server_default="{}"),
    sa.Column("max_doppler", sa.Double, nullable=False, server_default="0"),
)

garbage = sa.Table(
    "garbage",
    metadata,
    sa.Column("key", sa.String(128), primary_key=True),
    sa.Column("due", sa.Double, nullable=False),
    sa.Column("doomed", sa.Boolean, nullable=False),
)

charts = sa.Table(
    "charts",
    metadata,
    sa.Column("id", sa.ForeignKey("compressions.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("data", sa.JSON, nullable=False),
)

request_keys = sa.Table(
    "request_keys",
    metadata,
    sa.Column("key", sa.String(64), primary_key=True),
    sa.Column("fingerprint", sa.String(64), nullable=False),
    sa.Column("dataset_id", sa.ForeignKey("datasets.id", ondelete="CASCADE"), index=True),
    sa.Column("compression_id", sa.ForeignKey("compressions.id", ondelete="CASCADE"), index=True),
    sa.Column("sent", sa.String(64)),
    sa.Column("first_snapshot", sa.Integer),
    sa.Column("format_version", sa.Integer, nullable=False, server_default="2"),
)

import_claims = sa.Table(
    "import_claims",
    metadata,
    sa.Column("key", sa.String(64), primary_key=True),
    sa.Column("sent", sa.String(64), nullable=False),
    sa.Column("holder", sa.String(16), nullable=False),
    sa.Column("due", sa.Double, nullable=False),
    sa.Column("refusal", sa.JSON(none_as_null=True)),
)
