"""Requests name their scope. Until now, whatever had conditions was measured under full load."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    """From revision 0002."""
    compressions = sa.table("compressions", sa.column("id"), sa.column("request", sa.JSON))
    connection = op.get_bind()
    for id, request in connection.execute(compressions.select()).all():
        scoped = request | {"scope": "full_load" if request["conditions"] else None}
        connection.execute(compressions.update().filter_by(id=id).values(request=scoped))
