"""A file of the values that a function has returned: an SQLite database with one table.

A row holds a digest of the function's `args`, the point as little-endian float64 numbers, and the
value, which is NULL for NaN.
"""

import contextlib
import math
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path

VERSION = 1
_APPLICATION = int.from_bytes(b"jxrs")
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE calls (args BLOB, point BLOB, value REAL, PRIMARY KEY (args, point)) WITHOUT ROWID;
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {VERSION};
    COMMIT;
"""


class Checkpoint:
    """Each use opens the file anew, since JAX may call back from any thread."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"There is no folder {self.path.parent} for the checkpoint. Create it first."
            )
        with self._opened():
            pass

    @contextlib.contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        foreign = f"{self.path} is not a jaxrs checkpoint, or is damaged. Give another path."
        if self.path.is_dir():
            raise ValueError(foreign)
        with contextlib.closing(sqlite3.connect(self.path)) as file:
            try:
                pragmas = "page_count", "application_id", "user_version"
                pages, owner, version = (file.execute(f"PRAGMA {x}").fetchone()[0] for x in pragmas)
            except sqlite3.OperationalError:  # such as a lock, which is no fault of the file's
                raise
            except sqlite3.DatabaseError:
                raise ValueError(foreign) from None
            if not pages and not self.path.stat().st_size:
                file.executescript(_SCHEMA)
            elif not pages or owner != _APPLICATION:
                raise ValueError(foreign)
            elif version > VERSION:
                raise ValueError(
                    f"The checkpoint {self.path} has version {version}, which is newer than this "
                    f"jaxrs reads ({VERSION}). Upgrade jaxrs."
                )
            yield file

    def read(self, args: bytes, size: int) -> dict[bytes, float]:
        """The values for these `args`, by their points, which must be `size` bytes long."""
        with self._opened() as file:
            if file.execute("SELECT length(point) FROM calls").fetchone() not in (None, (size,)):
                raise self.mismatch("its points have another size")
            rows = file.execute("SELECT point, value FROM calls WHERE args = ?", (args,))
            return {point: math.nan if value is None else value for point, value in rows}

    def mismatch(self, sign: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} holds the values of another function: {sign}. Give a new "
            "path, or delete that file. A function with a checkpoint must be deterministic."
        )

    @contextlib.contextmanager
    def writing(self, args: bytes) -> Iterator[Callable[[bytes, float], None]]:
        """Gives a function that stores a value. A kill loses a second's work, or 128 values."""
        rows: list[tuple[bytes, bytes, float]] = []
        due = time.monotonic() + 1

        def commit() -> None:
            with file:
                file.executemany("INSERT OR REPLACE INTO calls VALUES (?, ?, ?)", rows)
            rows.clear()

        def store(point: bytes, value: float) -> None:
            nonlocal due
            rows.append((args, point, value))
            if len(rows) >= 128 or time.monotonic() > due:
                commit()
                due = time.monotonic() + 1

        with self._opened() as file:
            try:
                yield store
            finally:
                commit()
