"""Links and data sets keep what was averaged over antennas. For those stored already it is 0."""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    """From revision 0005."""
    for table in "datasets", "link_files":
        for name in "delay_deviation", "doppler_deviation":
            op.add_column(table, sa.Column(name, sa.Double, nullable=False, server_default="0"))
