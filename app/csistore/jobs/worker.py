"""The loop of a worker process."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from functools import partial

import sqlalchemy as sa

from csistore.errors import CsiStoreError
from csistore.jobs.compression import load_source, run_compression
from csistore.jobs.memory import allowance
from csistore.jobs.pool import LocalPool
from csistore.jobs.progress import InterruptedJobError, JobRunner
from csistore.store.catalogue import garbage, queue
from csistore.store.catalogue.records import Compression
from csistore.store.heartbeat import heartbeat
from csistore.store.home import Store
from csistore.store.source import Source
from csistore.tucker import Request

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_BEAT_SECONDS = 0.25


class Worker:
    """Runs jobs, one at a time, until `shutdown` is set."""

    def __init__(self, store: Store, shutdown: threading.Event) -> None:
        self._store, self._settings, self._shutdown = store, store.settings, shutdown
        self._pool = LocalPool(self._settings.cores)

    def run(self) -> None:
        try:
            while not self._shutdown.is_set():
                if not self.step():
                    self._shutdown.wait(_POLL_SECONDS)
        finally:
            self._pool.stop()

    def step(self) -> bool:
        """Do what there is to do, and say whether that was a job."""
        with self._store.database.reading() as connection:
            waiting, litter = queue.next_job(connection), garbage.any_due(connection)
        if litter:
            self._store.collect()
        if not waiting:
            return False
        with self._store.database.writing() as connection:
            job = queue.claim(connection, self._settings.lease_seconds, self._settings.max_attempts)
        if job:
            self._execute(job)
        return job is not None

    def _execute(self, job: Compression) -> None:
        log.info("compression %s: attempt %d started", job.id, job.attempt)
        runner = JobRunner(self._shutdown)
        with heartbeat(partial(self._beat, job, runner), _BEAT_SECONDS):
            outcome = self._attempt(job, runner)
        with self._store.database.writing() as connection:
            held = outcome(connection, job)
        if not held:
            log.info("compression %s: cancelled or taken over", job.id)
            self._store.objects.delete(job.group)

    def _attempt(
        self, job: Compression, runner: JobRunner
    ) -> Callable[[sa.Connection, Compression], bool]:
        """Run the job, and return what to record about it."""
        try:
            source = load_source(self._store, job)
            self._equip(runner, source, Request.from_fields(job.request))
            report, files = run_compression(self._store, job, source, runner)
        except Exception as error:
            self._pool.stop()
            self._store.objects.delete(job.group)
            if self._shutdown.is_set():
                return queue.release
            self._pool = LocalPool(self._settings.cores)
            if isinstance(error, InterruptedJobError | BrokenExecutor):
                return partial(queue.renew, lease=0)  # counts as a crash, and is taken up again
            log.exception("compression %s: failed", job.id)
            known = isinstance(error, CsiStoreError)
            return partial(
                queue.fail, error=str(error) if known else f"{type(error).__name__}: {error}"
            )
        log.info("compression %s: done in %.1f s", job.id, report["seconds"])
        return partial(queue.publish, report=report, files=files)

    def _equip(self, runner: JobRunner, source: Source, request: Request) -> None:
        budget, cores = self._settings.worker_memory_bytes, self._settings.cores
        runner.workers, runner.block_bytes = allowance(budget, cores, source, request)
        if runner.workers != self._pool.workers:
            self._pool.stop()
            self._pool = LocalPool(runner.workers)
        runner.executor = self._pool

    def _beat(self, job: Compression, runner: JobRunner) -> None:
        lease = self._settings.lease_seconds
        with self._store.database.writing() as connection:
            if not queue.renew(
                connection, job, lease, stage=runner.stage, progress=runner.progress
            ):
                runner.lost = True
