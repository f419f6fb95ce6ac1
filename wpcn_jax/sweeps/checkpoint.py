"""How far a sweep has come, and the file that lets it resume."""

import dataclasses
import json
from pathlib import Path
from typing import Any, Self

from .._version import __version__
from ..io.atomic import atomic_write
from ..io.writing import FORMAT_VERSION, metadata, plain, restored
from .settings import Settings
from .tally import Tally

_CURE = "Restore them, choose another --out, or pass --restart to discard it"


@dataclasses.dataclass(frozen=True)
class State:
    """The finished rows, and the tally of the next point.

    It is replaced whole after each chunk, so an interruption never finds it half updated.
    """

    rows: tuple[dict[str, Any], ...] = ()
    tally: Tally = dataclasses.field(default_factory=Tally)

    def draws_done(self, settings: Settings) -> int:
        """Over all points."""
        return len(self.rows) * settings.draws + self.tally.draws

    def to_json(self) -> dict[str, Any]:
        """The state in plain types."""
        return plain({"rows": self.rows, "tally": vars(self.tally)})

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        """The inverse of ``to_json``."""
        return cls(tuple(restored(saved["rows"])), Tally(**restored(saved["tally"])))


def identity(settings: Settings) -> dict[str, Any]:
    """What two runs must share for their draws to go into one table."""
    return {**plain(dataclasses.asdict(settings)), "package version": __version__}


def differences(before: dict[str, Any], now: dict[str, Any]) -> str:
    """The settings that changed, in words; empty if none did."""
    return "; ".join(
        f"{key} {str(before.get(key))[:80]} against {str(now.get(key))[:80]}"
        for key in {**before, **now}
        if before.get(key) != now.get(key)
    )


def save(path: Path, settings: Settings, state: State) -> None:
    """Replace the checkpoint, atomically."""
    with atomic_write(path, text=True) as file:
        file.write(metadata("checkpoint", dataclasses.asdict(settings), **state.to_json()))


def resume(path: Path, settings: Settings) -> State:
    """The saved state, or a fresh one if there is none. Other settings are refused."""
    if not path.exists():
        return State()
    try:
        saved = json.loads(path.read_bytes())
        if (saved["format"], saved["format_version"]) != ("wpcn-checkpoint", FORMAT_VERSION):
            raise ValueError("unknown format")
        before = {**saved["settings"], "package version": saved["version"]}
        state = State.from_json(saved)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is damaged or is not a checkpoint of this version ({error}); pass --restart "
            "to discard it"
        ) from None
    if changed := differences(before, identity(settings)):
        raise ValueError(f"{path} is a sweep with other settings: {changed}. {_CURE}")
    return state
