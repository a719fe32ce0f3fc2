"""Parses the pieces of a plan in tasks, and puts together what one reader would have said.

A task does not know how many lines come before its piece, nor which decimal mark they showed. It
guesses. Where the guess mattered, as in a message with a line number, the piece is read again.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypedDict

from bigrank.engine.executor import DaskExecutor
from bigrank.errors import InputError
from bigrank.ingest.batches import Cursor
from bigrank.ingest.job import Job
from bigrank.ingest.planning import Piece
from bigrank.ingest.reading import Progress
from bigrank.store.runs import Run, RunWriter
from bigrank.store.spill import Spill

# Past any header, and so not at the top of its sheet.
_SOMEWHERE = Cursor(line=2**40, records=1)


class _Outcome(TypedDict):
    runs: list[Run]
    account: dict[str, Any]
    error: str | None
    # How far the cursor moved, and the decimal marks that it ended with.
    lines: int
    records: int
    marks: list[str | None]


def parse_pieces(pieces: list[Piece], job: Job, executor: DaskExecutor) -> list[Run]:
    """The runs of all pieces in order. `job` gets their counts, notes and warnings."""
    return _Parsing(pieces, job, executor).runs()


class _Parsing:
    def __init__(self, pieces: list[Piece], job: Job, executor: DaskExecutor) -> None:
        self._pieces, self._job, self._executor = pieces, job, executor
        # Where the piece that is next in turn starts, and the sheet that it is in.
        self._cursor, self._split = Cursor(), pieces[0].split

    def runs(self) -> list[Run]:
        job, runs, progress = self._job, list[Run](), Progress()
        outcomes = self._executor.resumed(self._outcomes, self._pieces)
        for piece in self._pieces:
            if piece.opens:
                self._cursor, self._split = Cursor(), piece.split
                if piece.split is not None:
                    job.join(piece.job.account())
            outcome: _Outcome = next(outcomes)
            job.join(outcome["account"])
            if outcome["error"] is not None:
                raise InputError(outcome["error"])
            runs += outcome["runs"]
            self._cursor = Cursor(
                self._cursor.line + outcome["lines"],
                self._cursor.records + outcome["records"],
                [new or old for new, old in zip(outcome["marks"], self._cursor.marks, strict=True)],
            )
            if piece.split is not None and piece.closes:
                piece.split.finish(job, self._cursor)
            progress.tell(job.summary.entries)
        return runs

    def _outcomes(self, waiting: Iterator[Piece]) -> Iterator[_Outcome]:
        """It is asked for each outcome only once all before it have been taken in."""
        pieces = list(waiting)
        for piece, outcome in zip(pieces, self._run(pieces, False), strict=True):
            if not piece.opens and self._is_misled(outcome):
                (outcome,) = self._run([piece], True)
            yield outcome

    def _is_misled(self, outcome: _Outcome) -> bool:
        marks = zip(outcome["marks"], self._cursor.marks, strict=True)
        differ = any(new and old and new != old for new, old in marks)
        return differ or outcome["error"] is not None or self._job.is_news(outcome["account"])

    def _run(self, pieces: list[Piece], in_turn: bool) -> Any:
        executor = self._executor
        # Lazily, so that a later piece has what the earlier ones have shown by then.
        jobs = (self._task(piece, in_turn) for piece in pieces)
        if not pieces or pieces[0].partition is None:
            return executor.run(
                _parse, ((job, None) for job in jobs), executor.spill, executor.room
            )
        partitions = [piece.partition for piece in pieces]
        shared = executor.spill, executor.room
        return executor.run_on_partitions(_parse, list(jobs), partitions, *shared)

    def _task(self, piece: Piece, in_turn: bool) -> tuple[Any, Job, Cursor]:
        cursor = Cursor() if piece.opens else self._cursor if in_turn else _SOMEWHERE
        if not piece.opens and piece.split is self._split:
            cursor = replace(cursor, marks=self._cursor.marks)
        job = piece.job.fork()
        # Finding the place of a bad line is slow, and only the first is told.
        job.summary.first_bad_line = self._job.summary.first_bad_line
        return piece.read, job, replace(cursor, closes=piece.closes)


def _parse(task: tuple[tuple[Any, Job, Cursor], Any], spill: Spill, room: int) -> _Outcome:
    """A task. Bad input is a result, so that the first fault is the one reported."""
    (read, job, start), partition = task
    cursor, writer, error = replace(start), RunWriter(spill, room), None
    try:
        for batch in read(job, cursor, *([] if partition is None else [partition])):
            job.summary.entries += len(batch.rows)
            writer.add(*batch)
    except InputError as fault:
        error = str(fault)
    return {
        "runs": [] if error else writer.close(),
        "account": job.account(),
        "error": error,
        "lines": cursor.line - start.line,
        "records": cursor.records - start.records,
        "marks": cursor.marks,
    }
