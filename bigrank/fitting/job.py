"""A fit as a job: its output, its lock and its checkpoint."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from bigrank.engine import Engine, Partition
from bigrank.errors import InputError, warn
from bigrank.fitting.checkpoint import Checkpoint, Identity, clear_remains
from bigrank.fitting.cold_start import with_cold_lines
from bigrank.fitting.loop import Run, Watcher
from bigrank.fitting.methods import IMPLICIT, solver_class
from bigrank.fitting.renewal import inherited
from bigrank.fitting.result import asked
from bigrank.fitting.stores import fit_store
from bigrank.ingest.features import Features, read_features
from bigrank.ingest.sources import as_store, is_store
from bigrank.io import Output, kind_of, require_apart
from bigrank.io.chunk_cache import CHUNKS
from bigrank.model import Result, Status, read_model, write_model
from bigrank.solver.base import Settings
from bigrank.store import Store

log = logging.getLogger("bigrank")

# The settings that hold the digests of the rows' features and of the columns'.
_FEATURES = ("row_features", "col_features")
# Of the budget, for the chunks of ids and of an earlier model. They are mostly read in order.
_CHUNKS_SHARE = 1 / 32
_Sides = tuple[Features | None, Features | None]


@dataclass(kw_only=True)
class FitJob:
    """Everything that `fit` was given."""

    source: Any
    settings: Settings
    default_method: bool
    reading: dict[str, Any] = field(default_factory=dict)
    # A path or a frame for the rows, and one for the columns.
    features: tuple[Any, Any] = (None, None)
    start: Result | None = None
    memory: str | int | None = None
    client: Any = None
    output: str | None = None
    force: bool = False
    resume: bool = False
    checkpoint_every: float | None = None
    progress: Callable[[dict[str, Any]], None] | None = None

    def run(self) -> Result:
        self._check_features()
        if self.output is None:
            if self.resume or self.checkpoint_every is not None:
                raise InputError("checkpoints are kept beside the output, so they need `output`")
            return self._fit(None, None, None)
        require_apart(self.output, self.source, self.start, *self.features)
        checkpoint, earlier = Checkpoint(self.output, self.checkpoint_every), None
        # An unfinished fit beside a model is one that was allowed to replace the model.
        replacing = self.force or (self.resume and checkpoint.is_unfinished())
        if self.resume and not replacing and kind_of(self.output) == "model":
            earlier, replacing = read_model(self.output), True
            limit = self._limit(earlier.method)
            if earlier.status != Status.STEP_LIMIT or earlier.iterations >= limit:
                return self._finished(earlier, self.output, checkpoint)
        with Output(self.output, replacing, kind="model") as output:
            if not self.resume and not self.force and checkpoint.is_unfinished():
                raise InputError(
                    f"an unfinished fit left the checkpoint {checkpoint.path}; "
                    "use --resume to go on with it, or --force to start afresh"
                )
            clear_remains(checkpoint.path)
            model = self._fit(checkpoint, output.staging, earlier)
            write_model(model, output.staging)
        if checkpoint.kept:
            log.info("To go on from %s, use --resume and a larger --max-iter.", checkpoint.path)
        else:
            checkpoint.remove()
        if model.rows.bias.on_disk or model.cols.bias.on_disk:
            # The tasks wrote its long side in a folder that has moved since.
            model = replace(read_model(output.path), store=model.store)
        model.path = output.path
        return model

    def _fit(
        self, checkpoint: Checkpoint | None, folder: str | None, earlier: Result | None
    ) -> Result:
        """`earlier` is this fit's model from a run with fewer steps."""
        store = as_store(self.source, self.reading, self.memory, self.client, self.output)
        settings, features = self._settings(store), self._read_features(store)
        identity = self._identity(store, features, earlier)
        if any(side is not None and len(side.cold_lines) for side in features):
            # Placing those lines changes the arrays, so the tasks cannot write them in the model.
            folder = None
        if features != (None, None) and settings.method != "bayes":
            log.info("With %s, features serve only the lines without entries.", settings.method)
        resuming = self.resume
        if checkpoint and resuming and not checkpoint.is_unfinished():
            # A checkpoint does not say which model its fit started from.
            same_start = earlier is not None or self.start is None
            resuming = same_start and checkpoint.leads_to(identity, self._limit(settings.method))
        if earlier and not resuming:
            log.info("The model ran out of steps and has no checkpoint, so the fit starts again.")
        watcher = _Watcher(checkpoint, identity, checkpoint if resuming else None, self.progress)
        with (
            Engine(self.client, memory=self.memory, output=self.output) as engine,
            CHUNKS.limited(int(_CHUNKS_SHARE * engine.budget)),
        ):
            model = fit_store(
                store, settings, engine, watcher, self.start, folder, features=features
            )
            model = with_cold_lines(model, features)
        model.settings |= {name: value for name, value in _digests(features).items() if value}
        if not is_store(self.source):
            model.data |= {"path": None, "origin": _origin(self.source, self.reading)}
        return model

    def _check_features(self) -> None:
        for name, given in zip(_FEATURES, self.features, strict=True):
            option = f"--{name.replace('_', '-')} ({name}=)"
            if given is not None and self.settings.exact:
                raise InputError(f"--exact matches the entries alone, so it takes no {option}")
            if given is None and self.start is not None and self.start.settings.get(name):
                warn(
                    f"the earlier model was fitted with {option} and this one is not, so it "
                    "loses what the features told, and the lines that had no entries"
                )

    def _read_features(self, store: Store) -> _Sides:
        rows, cols = (
            None if given is None else read_features(given, store, axis, self.reading)
            for axis, given in enumerate(self.features)
        )
        return rows, cols

    def _settings(self, store: Store) -> Settings:
        meant = self.reading.get("implicit", store.source.get("implicit"))
        if self.default_method and meant and not self.settings.exact:
            return replace(self.settings, method=IMPLICIT)
        if self.default_method and store.is_complex:
            return replace(self.settings, method="als")
        return inherited(self.settings, self.start)

    def _limit(self, method: str) -> int:
        return self.settings.max_iter or solver_class(method).max_iter

    def _identity(self, store: Store, features: _Sides, earlier: Result | None) -> Identity:
        """That of this fit, which must be the one that made `earlier`."""
        identity = Identity(store, asked(self._settings(store)) | _digests(features), self.memory)
        if earlier:
            before = {**earlier.settings, "data": earlier.data.get("fingerprint")}
            identity.require_same(before, f"the model {self.output}")
        return identity

    def _finished(self, model: Result, output: str, checkpoint: Checkpoint) -> Result:
        """A requeued job may find its work done, or have been killed as it tidied up."""
        store = as_store(self.source, self.reading, self.memory)
        self._identity(store, self._read_features(store), model)
        clear_remains(output)
        clear_remains(checkpoint.path)
        if model.status == Status.STEP_LIMIT:
            warn(
                f"the fit ran out of steps at step {model.iterations}, before it converged; "
                f"to go on, use --resume with a --max-iter above {model.iterations}"
            )
            return model
        if not checkpoint.is_unfinished():
            checkpoint.remove()
        log.info("This fit has already finished.")
        if model.status != Status.CONVERGED:
            warn(model.status.sentence)
        for message in model.details.get("warnings", ()):
            warn(message)
        return model


def _digests(features: _Sides) -> dict[str, str | None]:
    """None for a side without features, as in a record that does not name them at all."""
    digests = (None if side is None else side.digest for side in features)
    return dict(zip(_FEATURES, digests, strict=True))


def _origin(source: Any, reading: dict[str, Any]) -> dict[str, Any] | None:
    """The files that were read, and how, so that their entries can be found again."""
    sources = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(name, str | os.PathLike) and name != "-" for name in sources):
        return None
    names = [name if "://" in name else os.path.abspath(name) for name in map(os.fspath, sources)]
    return json.loads(json.dumps({"sources": names, "reading": reading}, default=str))


@dataclass
class _Watcher(Watcher):
    checkpoint: Checkpoint | None
    identity: Identity
    # The checkpoint to go on from, if any.
    earlier: Checkpoint | None
    progress: Callable[[dict[str, Any]], None] | None

    def transposed(self, preferred: bool) -> bool:
        self.identity.transposed = self.earlier.transposed() if self.earlier else preferred
        return self.identity.transposed

    def saved(self, rows: Partition) -> Run | None:
        return self.earlier.load(self.identity, rows) if self.earlier else None

    def stepped(self, run: Run) -> None:
        if self.checkpoint and run.state.status is None:
            self.checkpoint.save_if_due(run, self.identity)
        if self.progress:
            self.progress(run.history[-1])

    def out_of_steps(self, run: Run) -> None:
        if self.checkpoint:
            self.checkpoint.save(run, self.identity, final=True)

    def stopped(self, run: Run, error: BaseException) -> None:
        # Bad input would fail again, and a fit that has taken no step has nothing to lose.
        worth_saving = run.history and not isinstance(error, InputError)
        if self.checkpoint and worth_saving and self.checkpoint.save(run, self.identity):
            log.info("Saved %s in %s; go on with --resume.", run.latest, self.checkpoint.path)
