"""The Dask driver on a real local cluster. VEILCAST names the binary."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

DRIVER = Path(__file__).parents[2] / "examples" / "dask" / "driver.py"
VEILCAST = os.path.abspath(os.environ["VEILCAST"])
USERS = [1, 4, 6, 8]
DEADLINE = 180

# The first task to arrive runs its command, and then holds its worker until the test kills that.
STALLING = """#!/bin/sh
if mkdir "{folder}/claimed" 2>/dev/null; then
    "{veilcast}" "$@" >/dev/null 2>&1 &
    echo "$PPID $$" > "{folder}/claimed/new" && mv "{folder}/claimed/new" "{folder}/claimed/pids"
    exec sleep {deadline}
fi
exec "{veilcast}" "$@"
"""


@pytest.fixture(autouse=True)
def library(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lib").mkdir()
    for user in USERS:
        Path(f"lib/f{user}").write_bytes(random.Random(user).randbytes(3_000_000 + 1001 * user))


def veilcast(line):
    subprocess.run([VEILCAST, *line.split()], check=True, timeout=DEADLINE)


def driver(line, binary=VEILCAST, scheduler=None):
    job, *rest = line.split()
    where = ["--scheduler", scheduler] if scheduler else []
    command = [sys.executable, DRIVER, job, "--veilcast", binary, *where, *rest]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def finish(process):
    try:
        _, errors = process.communicate(timeout=DEADLINE)
    finally:
        process.kill()
    return process.returncode, errors


def cycle(run):
    run("place lib --site site --users 8 --group 2 -- --active 4 --t 2")
    for user in USERS:
        veilcast(f"request site/user-{user} f{user} --out r{user}")
    run(f"deliver lib {' '.join(f'r{user}' for user in USERS)} --site site --out parts --shards 8")

    shards = [str(path) for path in Path("parts").glob("shard-*")]
    assert len(shards) == 8
    veilcast("verify site")
    assert len(list(Path("site").glob("user-*"))) == 8
    for user in USERS:
        veilcast(f"decode site/user-{user} {' '.join(shards)} --out got")
        assert Path("got").read_bytes() == Path(f"lib/f{user}").read_bytes()


def test_the_default_local_cluster():
    def run(line):
        status, errors = finish(driver(line))
        assert status == 0, errors

    cycle(run)


def test_a_worker_killed_in_each_job(tmp_path):
    cluster = LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )

    def run(line):
        folder = tmp_path / line.split()[0]
        folder.mkdir()
        wrapper, pids = folder / "veilcast", folder / "claimed" / "pids"
        wrapper.write_text(STALLING.format(folder=folder, veilcast=VEILCAST, deadline=DEADLINE))
        wrapper.chmod(0o755)

        process = driver(line, wrapper, cluster.scheduler_address)
        give_up = time.monotonic() + DEADLINE
        while not pids.exists():
            assert process.poll() is None and time.monotonic() < give_up, finish(process)
            time.sleep(0.01)
        worker, task = map(int, pids.read_text().split())
        assert worker in client.run(os.getpid).values()
        assert process.poll() is None, "the job must still be running"
        os.kill(worker, signal.SIGKILL)
        os.kill(task, signal.SIGKILL)
        status, errors = finish(process)
        assert status == 0, errors

    with cluster, Client(cluster) as client:
        cycle(run)


def test_a_failing_command_is_reported():
    status, errors = finish(driver("place lib --site site --users 2 -- --active 3 --t 1"))
    assert status == 1
    assert "3 active users are more than the 2 users" in errors
