"""A cluster that is far away, or that has another dpfw."""

import socket
import threading
import time
from contextlib import contextmanager, suppress

import pytest
from distributed import LocalCluster

import dpfw
from dpfw.batch import cluster
from dpfw.batch.engine import Engine
from dpfw.core.errors import InputError
from dpfw.core.stopping import StopRequest

pytestmark = pytest.mark.slow
LOOPBACK = "127.0.0.1"


@pytest.fixture(scope="module")
def local():
    options = {"host": LOOPBACK, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": f"{LOOPBACK}:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as running:
        yield running


@contextmanager
def delayed(port, seconds):
    """Yield a port that relays to this one, holding everything back in each direction."""

    def relay(source, target):
        with suppress(OSError):
            while chunk := source.recv(2**20):
                time.sleep(seconds)
                target.sendall(chunk)
            target.shutdown(socket.SHUT_WR)

    def accept():
        with suppress(OSError):
            while True:
                opened.extend(ends := (server.accept()[0], socket.create_connection((LOOPBACK, port))))
                for way in (ends, ends[::-1]):
                    threading.Thread(target=relay, args=way, daemon=True).start()

    opened = []
    with socket.create_server((LOOPBACK, 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield server.getsockname()[1]
    for each in opened:
        each.close()


def test_a_link_slower_than_the_first_deadline_still_brings_every_outcome(local, monkeypatch):
    monkeypatch.setattr(cluster, "_FETCH_SECONDS", 0.05)
    tasks = [lambda stop, number=number: number**2 for number in range(3)]
    with delayed(local.scheduler.port, 0.06) as port:
        outcomes = dict(Engine(scheduler=f"tcp://{LOOPBACK}:{port}").run(tasks, StopRequest()))
    assert {index: outcome.value for index, outcome in outcomes.items()} == {0: 0, 1: 1, 2: 4}


def test_a_worker_with_another_version_is_refused(local, monkeypatch):
    theirs = dpfw.__version__
    monkeypatch.setattr(dpfw, "__version__", "9.9")
    with pytest.raises(InputError, match=f"has dpfw {theirs}, but this is dpfw 9.9"):
        list(Engine(scheduler=local.scheduler_address).run([lambda stop: 0], StopRequest()))
