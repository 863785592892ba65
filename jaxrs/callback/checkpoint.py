"""Store the values that a slow density has returned, in an SQLite database with one table.

A row holds a digest of the function's `args`, the point as little-endian float64 numbers, and the
value, which is NULL for NaN.
"""

import contextlib
import math
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

VERSION = 1
# SQLite's `application_id`, which marks a file as a jaxrs checkpoint.
_APPLICATION = int.from_bytes(b"jxrs")
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE calls (args BLOB, point BLOB, value REAL, PRIMARY KEY (args, point)) WITHOUT ROWID;
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {VERSION};
    COMMIT;
"""


class Checkpoint:
    """A checkpoint file. Each use opens it again, because JAX may call back from any thread."""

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
        """Open the database and check its type and version. An empty file is given the schema."""
        foreign = f"{self.path} is not a jaxrs checkpoint, or is damaged. Give another path."
        if self.path.is_dir():
            raise ValueError(foreign)
        with contextlib.closing(sqlite3.connect(self.path)) as file:
            try:
                pragmas = "page_count", "application_id", "user_version"
                pages, owner, version = (file.execute(f"PRAGMA {x}").fetchone()[0] for x in pragmas)
            except sqlite3.OperationalError:
                # An error such as a lock does not mean that the file is damaged.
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
        """Return the values for the digest `args`, keyed by points, which must be `size` bytes."""
        with self._opened() as file:
            if file.execute("SELECT length(point) FROM calls").fetchone() not in (None, (size,)):
                raise self.mismatch("its points have another size")
            rows = file.execute("SELECT point, value FROM calls WHERE args = ?", (args,))
            return {point: math.nan if value is None else value for point, value in rows}

    def mismatch(self, sign: str) -> ValueError:
        """Return the error for a file from another function. `sign` says what differed."""
        return ValueError(
            f"The checkpoint {self.path} holds the values of another function: {sign}. Give a new "
            "path, or delete that file. A function with a checkpoint must be deterministic."
        )

    def storing(self, args: bytes, pairs: Iterable[tuple[bytes, float]]) -> Iterator[Any]:
        """Yield each `(point, value)` pair as it arrives, and save it under the digest `args`.

        It commits after 128 values or about a second, so a killed process loses little work.
        """
        rows: list[tuple[Any, ...]] = []
        due = time.monotonic() + 1

        def commit() -> None:
            with file:
                file.executemany("INSERT OR REPLACE INTO calls VALUES (?, ?, ?)", rows)
            rows.clear()

        with self._opened() as file:
            try:
                for pair in pairs:
                    rows.append((args, *pair))
                    yield pair
                    if len(rows) >= 128 or time.monotonic() > due:
                        commit()
                        due = time.monotonic() + 1
            finally:
                commit()
