#!/usr/bin/env python3
"""One night's work: append, remove, fit from the last model, evaluate, export and publish.

    cluster/nightly.py /shared/ratings --scheduler tcp://head:8786 --fit="--rank 20"

It takes the files in FOLDER/incoming, FOLDER/remove-rows and FOLDER/remove-cols, and moves the
entries' files to FOLDER/taken. FOLDER/current is the published night. After a kill, run it again.
It exits with 3 if it refuses to publish the night's model. See docs/nightly.md.
"""

import argparse
import fcntl
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

MAILBOXES = ("incoming", "remove-rows", "remove-cols")
# Scores on fewer entries are mostly chance, and smaller files are not split at all.
LEAST_TEST, LEAST_BYTES = 200, 10_000
BAD_INPUT, REFUSED = 2, 3


class Night:
    """A numbered folder. Each step leaves its result there, so a second run skips it."""

    def __init__(self, args: argparse.Namespace, folder: Path, lock: int) -> None:
        self.args, self.folder, self.lock = args, folder, lock
        self.store, self.current = args.folder / "store.zarr", args.folder / "current"
        self.model, self.test = folder / "model.zarr", folder / "test.zarr"
        self.memory = given(args, "memory")
        self.engine = self.memory + given(args, "workers", "scheduler", "scheduler_file")

    def run(self) -> dict:
        self.take_in()
        removed = self.remove()
        published = self.current / "model.zarr"
        start = ["--start", published] if published.exists() else []
        options = *start, *self.args.fit, *self.engine, "--resume"
        fit = self.step("fit", "fit", self.store, "-o", self.model, *options)
        report = {"night": int(self.folder.name), "removed": removed, "fit": fit}
        if self.test.exists():
            for name, model in (("test", self.model), ("published_test", published)):
                if model.exists():
                    seen = ["--store", self.store] if "loss" in fit else []
                    report[name] = self.step(
                        name, "evaluate", model, self.test, *seen, *self.engine
                    )
        if "refused" not in (verdict := self.once("verdict", lambda: self.judge(report))):
            vectors = self.folder / "vectors"
            self.step("export", "export", self.model, "-o", vectors, "--force", *self.memory)
            (link := self.folder / "link").unlink(missing_ok=True)
            link.symlink_to(self.folder.relative_to(self.args.folder))
            link.replace(self.current)
        return report | verdict

    def take_in(self) -> None:
        """Put into the store last night's test entries, and tonight's others."""
        files, reading, number = self.files("incoming"), self.args.read, int(self.folder.name)
        repeats = given(self.args, "duplicates")
        if number == 1 and not self.once("found", self.store.exists):
            options = *reading, *repeats, *self.engine, "--resume"
            self.step("ingest", "ingest", *files, "-o", self.store, *options)
            return
        if (waiting := self.folder.with_name(name_of(number - 1)) / "test.zarr").exists():
            self.append("append-test", waiting, *repeats)
        if any(map(Path.is_dir, files)) or sum(map(os.path.getsize, files)) >= LEAST_BYTES:
            train, test = self.folder / "train.parquet", self.folder / "test.parquet"
            outputs = "--train", train, "--test", test, "--fraction", self.args.test_fraction
            split = self.step("split", "split", *files, *outputs, *reading, *self.memory, "--force")
            files, reading = [train], ["--implicit"] * ("--implicit" in reading)
            reading += ["--weight-column", "weight"] * ("weight_column" in split)
            options = *reading, *repeats, *self.memory, "--force"
            self.step("hold", "ingest", test, "-o", self.test, *options)
        if files:
            self.append("append", *files, *reading, *repeats)

    def append(self, name: str, *source: object) -> None:
        """Once only, even if a run was killed just after it, since repeats may be added up."""
        if self.once(f"before-{name}", self.fingerprint) == self.fingerprint():
            self.step(name, "append", self.store, *source, *self.engine)

    def fingerprint(self) -> str:
        import bigrank

        return bigrank.open(self.store).fingerprint

    def remove(self) -> list[dict]:
        """Also from the test entries, which would bring a removed line back tomorrow."""
        done = []
        for axis in ("rows", "cols"):
            for file in self.files(f"remove-{axis}"):
                name, request = f"remove-{axis}-{file.name}", (f"--{axis}", file, *self.engine)
                done.append(self.step(name, "remove", self.store, *request))
                if not self.test.exists():
                    continue
                try:
                    self.step(f"{name}-test", "remove", self.test, *request)
                except SystemExit as error:
                    # The store took this request, so it can only be that no entry would be left.
                    if error.code != BAD_INPUT:
                        raise
                    self.test.rename(self.folder / "emptied.zarr")
        return done

    def judge(self, report: dict) -> dict:
        """Bad entries spoil the test too, so the two fits' own estimates are compared as well."""
        if not self.current.exists():
            return {}
        new, old = report.get("test", {}), report.get("published_test", {})
        if new.get("count", 0) < LEAST_TEST:
            new = {}
        fits = report["fit"], json.loads((self.current / "fit.json").read_text())
        for (ours, theirs), key, slack in [
            ((new, old), "rmse", 1),
            ((new, old), "ndcg", -2),
            (fits, "holdout_rmse", 2),
        ]:
            if ours.get(key) is None or not theirs.get(key):
                continue
            if (ours[key] / theirs[key] - 1) / slack > self.args.tolerance:
                why = f"its {key} is {ours[key]:.4g}, and the published model's {theirs[key]:.4g}"
                return {"refused": why}
        return {}

    def files(self, mailbox: str) -> list[Path]:
        return sorted((self.folder / mailbox).iterdir())

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        path = self.folder / f"{name}.json"
        if not path.exists():
            with open(partial := path.with_suffix(".partial"), "w") as file:
                json.dump(work(), file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        return json.loads(path.read_text())

    def step(self, name: str, *words: object) -> dict:
        return self.once(name, lambda: self.bigrank(*map(str, words)))

    def bigrank(self, *words: str) -> dict:
        """The command holds the lock too, in case it outlives this process."""
        print("+ bigrank", shlex.join(words), file=sys.stderr, flush=True)
        command = [sys.executable, "-m", "bigrank", *words, "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, pass_fds=[self.lock]) as child:
            try:
                output = child.communicate()[0]
            except KeyboardInterrupt:
                child.terminate()
                child.communicate()
                raise
        if child.returncode:
            sys.exit(BAD_INPUT if child.returncode == BAD_INPUT else 1)
        return json.loads(output)


def name_of(number: int) -> str:
    return f"{number:05}"


def given(args: argparse.Namespace, *names: str) -> list[str]:
    """These options, as a command takes them."""
    values = {name.replace("_", "-"): getattr(args, name) for name in names}
    return [f"--{name}={value}" for name, value in values.items() if value is not None]


def tonight(root: Path) -> Path | None:
    """The folder of an unfinished night, or of a new one if any files have come."""
    nights = sorted((root / "nights").glob("[0-9]*"))
    if nights and not (nights[-1] / "report.json").exists():
        return nights[-1]
    claimed = root / "nights" / "next"
    for mailbox in MAILBOXES:
        (root / mailbox).mkdir(exist_ok=True)
        (claimed / mailbox).mkdir(parents=True, exist_ok=True)
        for file in (root / mailbox).glob("[!.]*"):
            file.rename(claimed / mailbox / file.name)
    first = (root / "store.zarr").exists() or any(claimed.glob("incoming/*"))
    if not (any(claimed.glob("*/*")) if nights else first):
        return None
    return claimed.rename(claimed.with_name(name_of(int(nights[-1].name) + 1 if nights else 1)))


def tidy(root: Path) -> None:
    """Keep the reports, the last test entries, and the published model with the one before it.

    That one is for readers that are still at it, and goes too if it may hold a removed line.
    """
    nights = [path.parent for path in sorted((root / "nights").glob("*/report.json"))]
    reports = {night: json.loads((night / "report.json").read_text()) for night in nights}
    *_, before, current = [None, None, *(n for n in nights if "refused" not in reports[n])]
    if before and any(reports[night]["removed"] for night in nights if night > before):
        before = None
    for night in nights:
        if any(night.glob("incoming/*")):
            (root / "taken").mkdir(exist_ok=True)
            (night / "incoming").rename(root / "taken" / night.name)
        kept = {"test.zarr"} if night == nights[-1] else set()
        if night in (before, current, nights[-1]):
            kept |= {"model.zarr", "vectors", "fit.json"}
        for path in night.iterdir():
            if path.name not in {"report.json", *kept}:
                (shutil.rmtree if path.is_dir() else Path.unlink)(path)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=lambda path: Path(path).resolve(), metavar="FOLDER")
    for name, what in (("read", "reading the incoming files"), ("fit", "bigrank fit")):
        text = f"options for {what}, as one word after ="
        parser.add_argument(f"--{name}", type=shlex.split, default=[], help=text)
    text = "the share of a night's entries that is held out until the next (default: 0.1)"
    parser.add_argument("--test-fraction", type=float, default=0.1, help=text)
    text = "by what share a model may be worse than the published one (default: 0.05)"
    parser.add_argument("--tolerance", type=float, default=0.05, help=text)
    for name in ("--duplicates", "--memory", "--workers", "--scheduler", "--scheduler-file"):
        parser.add_argument(name, help="as for bigrank ingest")
    return parser.parse_args()


def main() -> int:
    args = arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    args.folder.mkdir(parents=True, exist_ok=True)
    with open(args.folder / ".lock", "w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            sys.exit(f"error: another nightly job is at work in {args.folder}")
        report = {}
        if folder := tonight(args.folder):
            night = Night(args, folder, lock.fileno())
            report = night.once("report", night.run)
            print(json.dumps(report))
        tidy(args.folder)
    if "refused" in report:
        print(f"error: the model was not published: {report['refused']}", file=sys.stderr)
        return REFUSED
    print(f"Published {folder}." if folder else "No files have come.", file=sys.stderr)
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("error: interrupted; run the job again to go on")
