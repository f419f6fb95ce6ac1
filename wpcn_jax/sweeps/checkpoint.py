"""The file that lets a sweep resume.

It has a line of JSON for the settings, and then one for each finished point and for each tally of
the point under way. Saving appends, so it takes no longer as points are finished.
"""

import contextlib
import itertools
import json
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .._released import former_names
from .._version import __version__
from ..io.atomic import atomic_write
from ..io.channels import InputNotice
from ..io.lock import exclusive
from ..io.writing import metadata, plain
from .model_settings import ModelSettings
from .revisions import REVISION, corrections_since
from .settings import Settings
from .state import SweepState, row_record
from .tally import Tally

FORMAT_VERSION = 3
_WITHOUT_MODEL = 2
"""Version 3 adds only models, so other sweeps stay open to the releases that read version 2."""
SPARE_BYTES = 2**20
"""Old tallies are cleared out once they outweigh this and the rest, so that it is seldom."""
_CALLER_OF_SWEEP = 5
"""Frames from ``opened``, through two of ``contextlib``'s and ``sweep``."""
_SHOWN = 80
"""Characters of a setting in a message."""
_TALLY = b'{"tally"'
_CURE = "Restore them, choose another --out, or pass --restart to discard it"
_MODEL_CURE = "To start again, choose another out, or discard it with restart=True"
_UNRECOGNISABLE = (
    "the model has an operation, such as a callback, that cannot be compared with that of another "
    "run"
)


def identity(settings: Settings) -> dict[str, Any]:
    """What two runs must share for their draws to go into one table."""
    return plain(settings.recorded())


def _difference(key: str, before: Any, now: Any) -> str:
    """Of long values, only the first place where they differ."""
    if max(len(str(before)), len(str(now))) > _SHOWN:
        if isinstance(before, dict) and isinstance(now, dict):
            name = next(x for x in {**before, **now} if before.get(x) != now.get(x))
            return _difference(f"{key}.{name}", before.get(name), now.get(name))
        if isinstance(before, list) and isinstance(now, list):
            if len(before) != len(now):
                return f"{key} has {len(before):,} values against {len(now):,}"
            n = next(n for n, x in enumerate(before) if x != now[n])
            return _difference(f"{key}[{n}]", before[n], now[n])
    return f"{key} {str(before)[:_SHOWN]} against {str(now)[:_SHOWN]}"


def differences(before: dict[str, Any], now: dict[str, Any]) -> str:
    """The settings that changed, in words; empty if none did."""
    changed = (key for key in {**before, **now} if before.get(key) != now.get(key))
    return "; ".join(_difference(key, before.get(key), now.get(key)) for key in changed)


def _lines(records: Iterable[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(record, allow_nan=False) + "\n" for record in records).encode()


class Journal:
    """A checkpoint that is open for saving."""

    def __init__(self, path: Path, settings: Settings, state: SweepState) -> None:
        self.path = path
        version = FORMAT_VERSION if isinstance(settings, ModelSettings) else _WITHOUT_MODEL
        about = {"format_version": version, "revision": REVISION, **settings.remarks()}
        head = metadata("checkpoint", settings.recorded(), **about)
        self._begin(f"{head}\n".encode() + _lines(state.records()))
        self._rows = len(state.rows)

    def _begin(self, contents: bytes) -> None:
        with atomic_write(self.path, divert=False) as file:
            file.write(contents)
        # It stays open. Were a second sweep to replace it, the two would still never mix.
        self._file = open(self.path, "r+b", buffering=0)  # noqa: SIM115
        self._size, self._stale = len(contents), 0

    def save(self, state: SweepState) -> None:
        """Add what is new. A save that is cut short leaves the one before it whole."""
        if self._file.closed:  # Clearing out was interrupted, and all was saved before it.
            return
        new = itertools.islice(reversed(state.rows.items()), len(state.rows) - self._rows)
        tally = _lines([state.tally_record()])
        added = _lines(row_record(*item) for item in reversed(list(new))) + tally
        try:
            self._file.truncate(self._size)
            self._file.seek(self._size)
            unwritten = memoryview(added)
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise type(error)(f"cannot write {self.path}: {error.strerror}") from error
        self._size += len(added)
        self._rows, self._stale = len(state.rows), self._stale + len(tally)
        if self._stale > max(self._size - self._stale, SPARE_BYTES):
            self._file.seek(0)
            lines = self._file.readall().splitlines(keepends=True)
            self.close()
            self._begin(b"".join(x for x in lines if not x.startswith(_TALLY)) + tally)

    def close(self) -> None:
        self._file.close()


def _parse(contents: bytes) -> tuple[dict[str, Any], SweepState]:
    """The head of any version, and the state unless that version is newer than ours."""
    try:
        head, rest = json.loads(contents), []
    except ValueError:
        # What follows the last line end is a save that was cut short.
        first, *rest, _ = contents.split(b"\n") if b"\n" in contents else (contents, b"")
        head = json.loads(first)
    if head["format"] != "wpcn-checkpoint":
        raise ValueError("unknown format")
    if head["format_version"] > FORMAT_VERSION:
        return head, SweepState()
    if head["format_version"] > 1:
        return head, SweepState.from_records([json.loads(line) for line in rest])
    # Version 1 is one object, with its rows in the order of the grid.
    records = [{"row": row, "point": number} for number, row in enumerate(head["rows"])]
    if head["tally"]["draws"]:
        records.append({"tally": head["tally"], "point": len(records)})
    return {**head, "revision": 1}, SweepState.from_records(records)


def _drop_corrected(path: Path, settings: Settings, state: SweepState, revision: int) -> None:
    begun = [state.latest[0]] * bool(state.tally(state.latest[0]).draws)
    causes = {
        n: corrections_since(revision, settings, settings.points[n]) for n in [*state.rows, *begun]
    }
    outdated = [number for number, found in causes.items() if found]
    for number in outdated:
        state.rows.pop(number, None)
        if number == state.latest[0]:
            state.latest = number, Tally()
    if outdated:
        what = "; ".join(dict.fromkeys(itertools.chain(*causes.values())))
        warnings.warn(
            f"{path}: {len(outdated):,} of its {len(causes):,} points will be done again, since "
            f"results have been corrected: {what}",
            InputNotice,
            stacklevel=2,
        )


def _model_refusal(head: dict[str, Any], settings: Settings) -> str | None:
    """Why the model, or the lack of one, rules out resuming."""
    before, now = head["settings"], identity(settings)
    had, has = ("model_constants" in x for x in (before, now))
    if had != has:
        return f"is a sweep of the model {head['model']}" if had else "is a sweep without a model"
    keys = "model_operations", "model_constants"
    if not has:
        return None
    # Other settings, such as the number of users, change the operations too.
    blank = dict.fromkeys(keys)
    if changed := differences(identity(Settings()) | before | blank, now | blank):
        return f"is a sweep with other settings: {changed}; restore them"
    if before[keys[0]] is None and now[keys[0]] is None:
        return f"cannot be resumed: {_UNRECOGNISABLE}"
    if all(before[key] == now[key] for key in keys):
        return None
    written, running = (head["jax"], head["version"]), (settings.remarks()["jax"], __version__)
    if written != running:
        return (
            "may be a sweep of another model: its operations or constants differ, but JAX {} with "
            "wpcn-jax {} wrote it, and JAX {} with wpcn-jax {} may trace the same model "
            "differently; go back to those versions"
        ).format(*written, *running)
    what = "its operations or reports" if before[keys[0]] != now[keys[0]] else "the values it reads"
    return f"is a sweep of another model: {what} have changed; restore them"


def saved_state(path: Path, settings: Settings) -> SweepState:
    """The saved state, or a fresh one if there is none. Other settings are refused."""
    if not path.exists():
        return SweepState()
    try:
        head, state = _parse(path.read_bytes())
        newer = head["format_version"] > FORMAT_VERSION or head["revision"] > REVISION
        # A setting that is younger than the file had its default.
        before = {} if newer else {**identity(Settings()), **head["settings"]}
        changed = differences(before, identity(settings))
        refusal = None if newer else _model_refusal(head, settings)
        if not changed and not {*state.rows, state.latest[0]} <= {*range(len(settings.points))}:
            raise ValueError("a point is not on the grid")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged or is not a checkpoint ({error}); pass --restart to discard it"
        ) from None
    if newer:
        raise ValueError(
            f"{path} is from a later release, {head.get('version')}; install that to resume, "
            "choose another --out, or pass --restart to discard it"
        )
    if refusal:
        raise ValueError(f"{path} {refusal}. {_MODEL_CURE}")
    if changed:
        raise ValueError(f"{path} is a sweep with other settings: {changed}. {_CURE}")
    _drop_corrected(path, settings, state, head["revision"])
    return state


@contextlib.contextmanager
def opened(path: Path, settings: Settings, restart: bool) -> Iterator[tuple[SweepState, Journal]]:
    """The state to start from, and where to save it. No other sweep can have it meanwhile."""
    taken = f"another sweep is running with {path}; wait for it, or choose another --out"
    with exclusive(path, taken):
        state = SweepState() if restart else saved_state(path, settings)
        if isinstance(settings, ModelSettings) and settings.outline.operations is None:
            notice = f"{path}: this sweep will not be able to resume, since {_UNRECOGNISABLE}"
            warnings.warn(notice, InputNotice, stacklevel=_CALLER_OF_SWEEP)
        with contextlib.closing(Journal(path, settings, state)) as journal:
            yield state, journal


__getattr__ = former_names(__name__, "State", "resume", "save")
