"""Runs veilcast's placement, delivery and updates on Dask, over a file system that workers share.

    driver.py place LIBRARY --site SITE --users 30 -- --active 8 --t 2
    driver.py deliver LIBRARY REQUEST... --site SITE --out FOLDER --shards 8
    driver.py apply UPDATE... --site SITE

Arguments after `--` go to veilcast. Each task is one veilcast command whose output appears whole
or not at all, and which is safe to run twice, so Dask may rerun the tasks of a worker that dies.
"""

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from distributed import Client, KilledWorker, LocalCluster, as_completed

Command = list[str]


class CommandFailed(Exception):
    """A veilcast command failed; the argument is what it said."""


def run(command: Command) -> None:
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode != 0:
        raise CommandFailed(result.stderr.strip() or f"veilcast exited with {result.returncode}")


def placement(args: argparse.Namespace) -> list[Command]:
    """One command for each group of users. Between them, they hash the library once."""
    place = ["place", str(args.library), "--out", str(args.site), "--users", str(args.users)]
    firsts = range(1, args.users + 1, args.group)
    return [[*place, "--only", f"{i}-{min(i + args.group - 1, args.users)}"] for i in firsts]


def delivery(args: argparse.Namespace) -> list[Command]:
    """One command for each shard. `veilcast decode CACHE FOLDER/shard-*` takes them all."""
    args.out.mkdir(parents=True, exist_ok=True)
    deliver = ["deliver", str(args.library), *map(str, args.requests), "--site", str(args.site)]
    return [
        [*deliver, "--shard", f"{i}/{args.shards}", "--out", str(args.out / f"shard-{i}")]
        for i in range(1, args.shards + 1)
    ]


def application(args: argparse.Namespace) -> list[Command]:
    """One command for each cache in the site. It skips the updates that it has had."""
    caches = sorted(cache for cache in args.site.glob("user-*") if cache.is_dir())
    if not caches:
        raise CommandFailed(f"error: {args.site} has no caches")
    return [["apply", str(cache), *map(str, args.updates)] for cache in caches]


@contextmanager
def connect(scheduler: str | None, workers: int) -> Iterator[Client]:
    if scheduler is not None:
        with Client(scheduler) as client:
            yield client
        return
    cluster = LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=1,
        dashboard_address=None,
        # Without a dashboard the scheduler still serves health checks, by default on a fixed port.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        yield client


def run_all(client: Client, commands: Sequence[Command]) -> None:
    # The results are files, which Dask cannot see, so an equal task must still run again.
    for done, task in enumerate(as_completed(client.map(run, commands, pure=False)), start=1):
        task.result()
        print(f"{done} of {len(commands)} tasks done", flush=True)


def shared_path(text: str) -> Path:
    """Workers have working folders of their own."""
    return Path(text).absolute()


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--site", type=shared_path, required=True)
    common.add_argument("--scheduler", help="a Dask scheduler's address (default: start locally)")
    common.add_argument("--workers", type=positive, default=2, help="of a local cluster")
    common.add_argument("--veilcast", default="veilcast", help="the binary, as workers find it")

    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    jobs = parser.add_subparsers(required=True)
    place = jobs.add_parser("place", parents=[common], help="fill every user's cache")
    place.add_argument("library", type=shared_path)
    place.add_argument("--users", type=positive, required=True)
    place.add_argument("--group", type=positive, default=16, help="users for each task")
    place.set_defaults(commands=placement)
    deliver = jobs.add_parser("deliver", parents=[common], help="make a broadcast, in shards")
    deliver.add_argument("library", type=shared_path)
    deliver.add_argument("requests", type=shared_path, nargs="+")
    deliver.add_argument("--out", type=shared_path, required=True, help="a folder for the shards")
    deliver.add_argument("--shards", type=positive, default=8)
    deliver.set_defaults(commands=delivery)
    apply = jobs.add_parser("apply", parents=[common], help="bring the site's caches up to date")
    apply.add_argument("updates", type=shared_path, nargs="+")
    apply.set_defaults(commands=application)
    return parser.parse_args(arguments)


def main(arguments: Sequence[str]) -> None:
    split = arguments.index("--") if "--" in arguments else len(arguments)
    args, passed_on = parse(arguments[:split]), arguments[split + 1 :]
    if args.scheduler is None and shutil.which(args.veilcast) is None:
        sys.exit(f"error: cannot find {args.veilcast}; install it, or give --veilcast PATH")
    binary = os.path.abspath(args.veilcast) if os.sep in args.veilcast else args.veilcast
    try:
        commands = [[binary, *command, *passed_on] for command in args.commands(args)]
        with connect(args.scheduler, args.workers) as client:
            run_all(client, commands)
    except CommandFailed as failure:
        sys.exit(str(failure))
    except (KilledWorker, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
