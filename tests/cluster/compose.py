"""What `docker/compose.cluster.yaml` tells its services, with its servers on 127.0.0.1."""

import re
from pathlib import Path

import psycopg
import yaml
from psycopg import sql

from tests.support.data import ROOT

PASSWORD = "p@ss/w:rd %41#?$x'"


def catalogue_variables(service, postgres, password=PASSWORD):
    """The variables of a service that are about the catalogue, filled in as Compose does."""
    services = yaml.safe_load((ROOT / "docker/compose.cluster.yaml").read_text())["services"]
    host = f"@127.0.0.1:{postgres.port}/"
    return {
        name: re.sub(
            r"\$\{POSTGRES_PASSWORD.*?\}", lambda _: password, x.replace("@postgres/", host)
        )
        for name, x in services[service]["environment"].items()
        if name == "CSISTORE_DATABASE_URL" or name.startswith("PG")
    }


def add_catalogue(postgres):
    """Make the user and the database of the compose file, and ask that user for `PASSWORD`."""
    with psycopg.connect(postgres.url(), autocommit=True) as connection:
        connection.execute(sql.SQL("CREATE USER csistore PASSWORD {}").format(PASSWORD))
        connection.execute("CREATE DATABASE csistore OWNER csistore")
        connection.execute("CHECKPOINT")
    rules = Path(postgres.data, "pg_hba.conf")
    rules.write_text(f"host all csistore 127.0.0.1/32 scram-sha-256\n{rules.read_text()}")
    postgres.stop()
    postgres.start()
