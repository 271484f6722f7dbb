"""Imports claim their idempotency key before they start."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    """From revision 0001."""
    op.add_column("request_keys", sa.Column("sent", sa.String(64)))
    op.create_table(
        "import_claims",
        sa.Column("key", sa.String(64), primary_key=True),
        sa.Column("sent", sa.String(64), nullable=False),
        sa.Column("holder", sa.String(16), nullable=False),
        sa.Column("due", sa.Double, nullable=False),
        sa.Column("refusal", sa.JSON(none_as_null=True)),
    )
