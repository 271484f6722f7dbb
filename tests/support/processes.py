"""Helper programs that a test starts, kills and starts again."""

import signal
import socket
import subprocess

from tests.support.service import COMMAND, environment, until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Process:
    ending = signal.SIGTERM

    def __init__(self, command, log, **options):
        self.command, self.log, self.options = list(map(str, command)), log, options

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, **self.options)
        try:
            until(lambda: self.ready() or not self.alive)
            assert self.alive, self.log.read_text()
        except BaseException:
            self.stop()
            raise

    def ready(self):
        return True

    @property
    def alive(self):
        return self.process.poll() is None

    def stop(self, how=None):
        self.process.send_signal(how or self.ending)
        return self.process.wait(60)


class Listener(Process):
    """A program that is ready once its port on 127.0.0.1 is open."""

    port: int

    def ready(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def job_worker(folder, name="worker", **settings):
    env = environment(data_dir=folder / "data", **settings)
    return Process([*COMMAND, "worker"], folder / f"{name}.log", env=env)
