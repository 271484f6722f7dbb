"""Uploads leave warnings, and links their largest Doppler. What is stored already has neither."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    """From revision 0003."""
    for table in "datasets", "compressions":
        op.add_column(table, sa.Column("warnings", sa.JSON, nullable=False, server_default="{}"))
    for table in "datasets", "compressions", "links":
        op.add_column(
            table, sa.Column("max_doppler", sa.Double, nullable=False, server_default="0")
        )
    op.create_table(
        "upload_warnings",
        sa.Column(
            "dataset_id",
            sa.String(32),
            sa.ForeignKey("datasets.id", ondelete="CASCADE"),
            primary_key=True,
        ),
        sa.Column("upload", sa.String(16), primary_key=True),
        sa.Column("position", sa.Integer, primary_key=True),
        sa.Column("text", sa.Text, nullable=False),
        sa.Column("changes_answers", sa.Boolean, nullable=False),
    )
