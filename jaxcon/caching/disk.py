"""The cache's folder: a file for each entry, which only its owner can have written.

Nothing here raises. An entry that cannot be read or written costs only its making.
"""

import contextlib
import hashlib
import os
import re
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 2**29
# One entry may not push out more than this share of the others.
_LARGEST_SHARE = 1 / 8
# A small entry counts as this large, which bounds the number of files that a sweep must look at.
_LEAST_BYTES = 2**15
# A sweep leaves this share free, and the next comes when this process has filled it.
_FREE_SHARE = 1 / 16
# Only files with such names are ever deleted. The middle part marks one that is being written.
_ENTRY_NAME = re.compile(r"[0-9a-f]{64}(-[0-9a-f]{32})?\.jaxcon")
_HAS_OWNERS = hasattr(os, "getuid")

_room: dict[Path, float] = {}


def folder() -> Path | None:
    """None if the cache is turned off."""
    if (named := os.environ.get("JAXCON_CACHE_DIR")) is not None:
        return Path(os.path.expanduser(named)) if named else None
    of_jax = str(jax.config.jax_compilation_cache_dir or "")  # type: ignore[attr-defined]
    if of_jax and "://" not in of_jax:
        return Path(os.path.expanduser(of_jax), "jaxcon")
    return platformdirs.user_cache_path("jaxcon", appauthor=False)


def _is_private(status: os.stat_result) -> bool:
    if not _HAS_OWNERS:
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def obstacle() -> str | None:
    """Why nothing can be kept, if that is so."""
    if (place := folder()) is None:
        return "JAXCON_CACHE_DIR is empty"
    try:
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(place.stat()):
            return f"others can write to {place}"
    except OSError:
        return f"{place} cannot be made"
    return None if os.access(place, os.W_OK) else f"{place} is read-only"


def _checksum(key: bytes, contents: bytes) -> bytes:
    """It covers the key, so that a file under another's name counts as damaged."""
    checksum = hashlib.sha256(key)
    checksum.update(contents)
    return checksum.digest()


def _without_following(path: str, flags: int) -> int:
    """Nor waiting, as for a pipe. A new file is private."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0), 0o600)


def read(key: bytes) -> bytes | None:
    if (place := folder()) is None:
        return None
    path = place / f"{key.hex()}.jaxcon"
    try:
        with open(path, "rb", opener=_without_following) as file:
            # The open file is checked, since its name may since have been given to another.
            status = os.fstat(file.fileno())
            if not (stat.S_ISREG(status.st_mode) and all(map(_is_private, (status, place.stat())))):
                return None
            checksum, contents = file.read(hashlib.sha256().digest_size), file.read(MOST_BYTES)
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The entries that were used longest ago are the first to go.
    return contents if checksum == _checksum(key, contents) else None


def write(key: bytes, contents: bytes) -> None:
    if (place := folder()) is None or len(contents) > _LARGEST_SHARE * MOST_BYTES or obstacle():
        return
    unfinished = place / f"{key.hex()}-{uuid.uuid4().hex}.jaxcon"
    try:
        _make_room(place, max(len(contents), _LEAST_BYTES))
        with open(unfinished, "xb", opener=_without_following) as file:
            file.write(_checksum(key, contents))
            file.write(contents)
        unfinished.replace(place / f"{key.hex()}.jaxcon")
    except OSError:
        with contextlib.suppress(OSError):
            unfinished.unlink()


def _entries(place: Path) -> Iterator[tuple[float, int, str]]:
    """The last use, the size and the path of each."""
    with os.scandir(place) as listing:
        for entry in listing:
            with contextlib.suppress(OSError):  # Another process may have deleted it.
                if _ENTRY_NAME.fullmatch(entry.name):
                    status = entry.stat(follow_symlinks=False)
                    yield status.st_mtime, max(status.st_size, _LEAST_BYTES), entry.path


def _make_room(place: Path, size: int) -> None:
    if _room.get(place, 0) < size:
        _room[place] = total = max(_FREE_SHARE * MOST_BYTES, size)
        for _, own, path in sorted(_entries(place), reverse=True):
            if (total := total + own) > MOST_BYTES:
                with contextlib.suppress(OSError):
                    os.unlink(path)
    _room[place] -= size
