"""The loop of a worker process."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import sqlalchemy as sa

from csistore.errors import CsiStoreError, UnavailableError, without_paths
from csistore.jobs.checkpoints import Checkpoints
from csistore.jobs.compression import Outcome, load_source, run_compression
from csistore.jobs.pool import Compute
from csistore.jobs.progress import InterruptedJobError, JobRunner
from csistore.store.catalogue import garbage, queue, rows
from csistore.store.catalogue.records import Compression
from csistore.store.faults import understood
from csistore.store.heartbeat import heartbeat
from csistore.store.store import Store
from csistore.tucker import Request

log = logging.getLogger(__name__)

# Records how an attempt ended, and says whether the job was still the worker's own.
Ending: TypeAlias = Callable[[sa.Connection, Compression], bool]

_POLL_SECONDS = 0.1
_BEAT_SECONDS = 0.25
_OUTAGE_SECONDS = 2.0
_LITTER_SECONDS = 30.0  # before the store is asked again for what it would not delete


class Worker:
    """Runs jobs, one at a time, until `shutdown` is set."""

    def __init__(self, store: Store, compute: Compute, shutdown: threading.Event) -> None:
        self._store, self._settings = store, store.settings
        self._compute, self._shutdown = compute, shutdown
        self._collect_from = 0.0

    def run(self) -> None:
        try:
            while not self._shutdown.is_set():
                try:
                    if not self.step():
                        self._shutdown.wait(_POLL_SECONDS)
                except sa.exc.OperationalError as error:
                    self._sit_out(error)
        finally:
            self._compute.stop()

    def step(self) -> bool:
        """Do what there is to do, and say whether that was a job."""
        with self._store.database.reading() as connection:
            waiting, litter = queue.next_job(connection), garbage.any_due(connection)
        if litter and time.monotonic() >= self._collect_from:
            self._collect()
        if not waiting:
            return False
        with self._store.database.writing() as connection:
            job = queue.claim(connection, self._settings)
        if job:
            self._execute(job)
        return job is not None

    def _collect(self) -> None:
        if not self._store.collect():
            self._collect_from = time.monotonic() + _LITTER_SECONDS

    def _execute(self, job: Compression) -> None:
        log.info("job started", extra={"compression": job.id, "attempt": job.attempt})
        runner = JobRunner(self._shutdown, Checkpoints(self._store.objects, job.checkpoints))
        with heartbeat(partial(self._beat, job, runner), _BEAT_SECONDS):
            try:
                ending = self._attempt(job, runner)
            except Exception as error:
                self._compute.stop()
                ending = self._after(error, job, runner)
        self._record(job, ending)

    def _attempt(self, job: Compression, runner: JobRunner) -> Ending:
        source = load_source(self._store, job)
        self._compute.equip(runner, source, Request.from_fields(job.request))
        outcome = run_compression(self._store, job, source, runner)
        self._store.objects.delete(job.checkpoints)
        log.info("job done", extra={"compression": job.id, "seconds": outcome.report["seconds"]})
        return partial(_publish, outcome=outcome)

    def _after(self, error: Exception, job: Compression, runner: JobRunner) -> Ending:
        self._store.delete_early(job.group)  # in case the disk is full
        if self._shutdown.is_set() or isinstance(error, InterruptedJobError):
            return queue.release
        if isinstance(error, self._compute.crashes):
            log.warning("a computing process died", extra={"compression": job.id})
            return partial(queue.renew, lease=0, stage=runner.stage)  # as if this worker had died
        cause = understood(error)
        if isinstance(cause, (UnavailableError, *self._compute.outages)):
            runner.stage = f"waiting: {cause}"
            self._sit_out(cause)
            return queue.release
        log.error("job failed", exc_info=error, extra={"compression": job.id})
        known = isinstance(cause, CsiStoreError)
        return partial(queue.fail, error=str(cause) if known else without_paths(error))

    def _record(self, job: Compression, ending: Ending) -> None:
        """Keep trying through an outage of the catalogue, so that finished work is not lost."""
        while True:
            try:
                with self._store.database.writing() as connection:
                    if not ending(connection, job):
                        log.info("job cancelled or taken over", extra={"compression": job.id})
                        queue.abandon(connection, job, self._settings.linger_seconds)
                return self._collect()
            except sa.exc.OperationalError as error:
                if self._sit_out(error):
                    return None

    def _sit_out(self, error: BaseException) -> bool:
        log.warning("waiting out an outage", extra={"cause": str(getattr(error, "orig", error))})
        return self._shutdown.wait(_OUTAGE_SECONDS)

    def _beat(self, job: Compression, runner: JobRunner) -> None:
        lease = self._settings.lease_seconds
        with self._store.database.writing() as connection:
            if not queue.renew(
                connection, job, lease, stage=runner.stage, progress=runner.progress
            ):
                runner.lost = True


def _publish(connection: sa.Connection, job: Compression, outcome: Outcome) -> bool:
    """An `Ending`. The outcome's warnings join those that the compression was submitted with."""
    published = queue.publish(connection, job, outcome.report, outcome.files, outcome.charts)
    if published and outcome.warnings:
        rows.update(connection, job, warnings=job.warnings | dict.fromkeys(outcome.warnings, False))
    return published
