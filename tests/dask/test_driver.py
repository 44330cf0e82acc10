"""The Dask driver on a real local cluster. VEILCAST names the binary."""

import json
import os
import random
import shutil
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


def run_locally(line):
    status, errors = finish(driver(line))
    assert status == 0, errors


def test_the_default_local_cluster():
    cycle(run_locally)


def test_a_site_with_tiers_through_an_update():
    def fetch(wanted, parts):
        for user, name in wanted.items():
            veilcast(f"request site/user-{user} {name} --out r{user}")
        requests = " ".join(f"r{user}" for user in wanted)
        run_locally(f"deliver lib {requests} --site site --out {parts} --shards 5")
        shards = " ".join(str(path) for path in Path(parts).glob("shard-*"))
        for user, name in wanted.items():
            veilcast(f"decode site/user-{user} {shards} --out got")
            assert Path("got").read_bytes() == Path(f"lib/{name}").read_bytes()

    for index in range(9):
        Path(f"lib/small{index}").write_bytes(random.Random(100 + index).randbytes(2000 + index))
    model = "--active 4 --t 2 --keys 2 --tiers 2 --min-crowd 4 --pin small8"
    run_locally(f"place lib --site site --users 8 --group 3 -- {model}")
    catalog = json.loads(Path("site/catalog.json").read_text())
    assert len(catalog["tiers"]) == 3, "two tiers, and the pinned files"
    fetch({1: "f1", 2: "small0", 3: "small8", 4: "f4"}, "before")

    Path("old").mkdir()
    Path("lib/f6").rename("old/f6")
    Path("lib/small1").rename("old/small1")
    for name, size in [("f6", 2_500_000), ("new", 3_000_000), ("small9", 1500)]:
        Path(f"lib/{name}").write_bytes(random.Random(name).randbytes(size))
    veilcast("update lib --site site --old old --out update")
    shutil.rmtree("site/user-8")
    run_locally("apply update --site site")
    run_locally(f"place lib --site site --users 8 --group 3 -- {model}")
    fetch({1: "f6", 2: "new", 5: "small9", 8: "f6"}, "after")
    veilcast("verify site")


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
