"""The state file: what a node must remember across restarts, in SQLite."""

import fcntl
import json
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import starmap
from pathlib import Path
from typing import TypeVar

from pcn._errors import ConflictError, SettingsError, StateError
from pcn._rules.settings import Settings, parse_settings

FILE_NAME = "state.sqlite"

MIGRATIONS: Mapping[int, Sequence[str]] = {
    1: (
        "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE flows (id TEXT PRIMARY KEY, body TEXT NOT NULL)",
    ),
}
"""The statements that lead to each format from the one before. A released entry never changes."""

_APPLICATION_ID = int.from_bytes(b"PCNd")
_DAMAGE_CODES = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

Record = TypeVar("Record")


class Store:
    """Holds the directory against other processes until it is closed. Safe to use from any thread."""

    def __init__(self, directory: Path) -> None:
        self.path = directory.absolute() / FILE_NAME
        self._lock = threading.Lock()
        with ExitStack() as held, self._explaining("open"):
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._directory_fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
            held.callback(os.close, self._directory_fd)
            try:
                fcntl.flock(self._directory_fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ConflictError(
                    f"another pcnd is already using {directory}; stop it, or choose another --state-dir"
                ) from None
            if not self.path.exists():
                self._create()
            locking = "NORMAL"
            try:
                self._inspect(locking)
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_IOERR_SHMSIZE:
                    raise
                # No room for the log's index. This mode keeps it in memory, but shuts other readers out.
                self._inspect(locking := "EXCLUSIVE")
            self._database = held.enter_context(closing(_connect(self.path, locking)))
            self._database.execute("PRAGMA journal_mode = WAL")
            _migrate(self._database)
            self._held = held.pop_all()

    def _create(self) -> None:
        """Under another name first, so that a file which exists but is empty can only be a damaged one."""
        draft = self.path.with_suffix(".new")
        for leftover in (draft, f"{draft}-journal", f"{self.path}-wal", f"{self.path}-shm"):
            Path(leftover).unlink(missing_ok=True)
        draft.touch(mode=0o600)
        with closing(_connect(draft)) as database:
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            _migrate(database)
        draft.rename(self.path)
        os.fsync(self._directory_fd)

    def _inspect(self, locking: str) -> None:
        """Read-only, since merely closing a writable connection may write to the file."""
        unlocked = "&vfs=unix-none" if locking == "EXCLUSIVE" else ""  # A reader cannot take that lock.
        with closing(sqlite3.connect(f"{self.path.as_uri()}?mode=ro{unlocked}", uri=True)) as database:
            database.execute(f"PRAGMA locking_mode = {locking}")
            if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise self._damaged("it is not a state file of pcnd")
            if (found := _format_of(database)) > max(MIGRATIONS):
                raise StateError(
                    f"{self.path} has format {found}, and this version knows formats up to "
                    f"{max(MIGRATIONS)}; install the newer pcn again. The file is untouched"
                )
            if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise self._damaged(" ".join(verdict.split()))

    def _damaged(self, reason: str) -> StateError:
        return StateError(
            f"{self.path} is damaged ({reason}); restore it from a backup, or move it away and start "
            "with --config. The file is untouched, and marking goes on"
        )

    @contextmanager
    def _explaining(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StateError(
                f"cannot {action} {self.path}: {error.strerror}; check --state-dir and its permissions"
            ) from None
        except UnicodeError:
            raise self._damaged("it holds broken text") from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code in _DAMAGE_CODES or code == sqlite3.SQLITE_ERROR:
                raise self._damaged(str(error)) from None
            raise StateError(
                f"cannot {action} {self.path}: {error}; check that its disk is writable and not full. "
                "Nothing has changed"
            ) from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing, and on the disk when the block ends. Raises StateError."""
        with self._lock, self._explaining("write"), self._database:
            self._database.execute("BEGIN")
            yield self._database

    def load_settings(self) -> Settings | None:
        with self.transaction() as database:
            row = database.execute("SELECT value FROM meta WHERE key = 'settings'").fetchone()
        try:
            return row and parse_settings(json.loads(row[0]))
        except (ValueError, SettingsError) as error:
            raise self._damaged(f"its settings cannot be read: {str(error).splitlines()[0]}") from None

    def save_settings(self, settings: Settings, forget_flows: bool = False) -> None:
        text = settings.model_dump_json(exclude_none=True)
        with self.transaction() as database:
            database.execute("INSERT OR REPLACE INTO meta (key, value) VALUES ('settings', ?)", (text,))
            if forget_flows:
                database.execute("DELETE FROM flows")

    def load_flows(self, read: Callable[[str, str], Record]) -> list[Record]:
        """What `read` makes of each id and body, oldest first."""
        with self.transaction() as database:
            return list(starmap(read, database.execute("SELECT id, body FROM flows ORDER BY id")))

    def save_flows(self, bodies: Mapping[str, str | None]) -> None:
        """By id. None deletes a flow."""
        kept = [row for row in bodies.items() if row[1]]
        gone = [(flow_id,) for flow_id, body in bodies.items() if not body]
        with self.transaction() as database:
            database.executemany("INSERT OR REPLACE INTO flows (id, body) VALUES (?, ?)", kept)
            database.executemany("DELETE FROM flows WHERE id = ?", gone)

    def forget_flows(self) -> None:
        with self.transaction() as database:
            database.execute("DELETE FROM flows")

    def close(self) -> None:
        with self._lock:
            self._held.close()


def _connect(path: Path, locking: str = "NORMAL") -> sqlite3.Connection:
    database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    database.execute(f"PRAGMA locking_mode = {locking}")
    database.execute("PRAGMA synchronous = FULL")
    return database


def _format_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _migrate(database: sqlite3.Connection) -> None:
    with database:
        database.execute("BEGIN")
        for number in range(_format_of(database) + 1, max(MIGRATIONS) + 1):
            for statement in (*MIGRATIONS[number], f"PRAGMA user_version = {number}"):
                database.execute(statement)
