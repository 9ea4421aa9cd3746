"""Files and folders that appear whole or not at all, and the claims by which runs share an output folder.

Nothing here takes a file lock: SMB's are mandatory, and Lustre and NFS may be mounted without any. It needs only that
the file server renames atomically, and refuses to rename a folder onto one that is not empty.

Each target has a hidden work folder beside it, so that leftovers are found without listing thousands of results. Its
names are short, since Windows refuses a path of 260 characters. It holds:

    .claim/OWNER/   the lock, with its owner's `host`, and a counter, `beat`, that the owner keeps raising
    .by-TOKEN.PID/  what a process writes under that claim
    .w-OWNER/       what `atomic_write` writes
    .kept-NAME      finished work, which outlives its run

Whatever is published under a claim passes through the lock. A takeover removes that folder, so a run that was only
stopped, and wakes later, cannot publish.
"""

import errno
import functools
import hashlib
import os
import shutil
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from dtgv_cli.errors import InputError
from dtgv_cli.io.owners import has_ended, new_owner, process_of, token_of

Guard = Callable[[Path], None]
"""A function that raises if what is about to be replaced must stay. It is given that place, which may be empty."""

WORK_FOLDER_PREFIX = ".dtgv-partial-"
_CLAIM = ".claim"
_CLAIMED = ".by-"
_WRITING = ".w-"
_KEPT = ".kept-"
_CLAIMED_IN_ANY_RELEASE = (_CLAIMED, ".claimed-")
_BEAT_SECONDS = 5.0
# A claim is dead if its heartbeat is watched and stands still for this long. No two clocks are compared.
_SILENT_SECONDS = 60.0
# These two compare a file's time with this machine's, so they are far longer than any clock is wrong.
_LONG_DEAD_SECONDS = 3600
_ABANDONED_SECONDS = 24 * 3600
_MAX_MKDIR_ATTEMPTS = 5
_MAX_LOCK_ATTEMPTS = 30
_PAUSES_SECONDS = (0.02, 0.1, 0.4, 1.5)
# Windows has these limits, unless long paths are switched on.
_MAX_PATH_CHARACTERS = 259
_MAX_FOLDER_CHARACTERS = 247
# Hidden files add the first number to the output folder's path. A report or a chunk adds the second to its result's.
_ADDED_CHARACTERS = (75, 1)
_ADDED_CHARACTERS_FOR_ZARR = (115, 20)

_NOT_WRITABLE = "choose a folder that you may write to with -o"
_FILE_IN_THE_WAY = "a file stands where a folder is needed, so choose another place with -o"
_TOO_LONG = "Windows allows 259 characters in a path, hidden work files included, so choose a shorter one with -o"
_REMEDIES = {
    errno.EACCES: _NOT_WRITABLE,
    errno.EPERM: _NOT_WRITABLE,
    errno.EROFS: _NOT_WRITABLE,
    errno.EEXIST: _FILE_IN_THE_WAY,
    errno.ENOTDIR: _FILE_IN_THE_WAY,
    errno.EISDIR: "choose another name with -o",
    errno.ENAMETOOLONG: "choose a shorter name with -o",
    errno.EINVAL: "the drive may not allow a character of the name, so choose another with -o",
    errno.ENOENT: "check that the folder exists and that no other run is writing the same file",
}


def work_folder_of(path: Path) -> Path:
    # The folder is named by a digest, since the target's own name may already be as long as a name can be.
    return path.parent / (WORK_FOLDER_PREFIX + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16])


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into an InputError."""
    try:
        yield
    except OSError as error:
        # NumPy reports a full disk as a short write, with no error number.
        cause = error.strerror or f"the disk took only part of it: {error}"
        remedy = _REMEDIES.get(error.errno or 0, "free some space, or choose another place with -o")
        longest = max(len(str(name)) for name in (error.filename, error.filename2))
        if error.errno in (errno.ENOENT, errno.EINVAL) and longest > _MAX_FOLDER_CHARACTERS:
            remedy = _TOO_LONG
        raise InputError(f"{path}: cannot be written ({cause}); {remedy}") from error


@contextmanager
def atomic_write(path: Path, guard: Guard | None = None) -> Iterator[Path]:
    """Yield a hidden path with the suffix of `path`. The file or folder made there becomes `path` at the end."""
    scratch = work_folder_of(path) / (_WRITING + new_owner())
    try:
        with explaining(path):
            _make_in_work_folder(scratch)
            temporary = _temporary(scratch, path)
            yield temporary
            _flush(temporary)
            _publish(temporary, path, guard)
    finally:
        _remove(scratch)
        _remove_if_empty(scratch.parent)


def remove_leftovers(path: Path) -> None:
    """Delete what killed calls of `atomic_write` left for `path`, and spare those that may still be writing."""
    work_folder = work_folder_of(path)
    for name in _names_in(work_folder):
        if name.startswith((_CLAIM, _CLAIMED, _KEPT)):
            continue
        if has_ended(name) or _age(work_folder / name) > _ABANDONED_SECONDS:
            _remove(work_folder / name)
    _remove_if_empty(work_folder)


def refresh(folder: Path) -> None:
    """Let this machine see what others have done in `folder`. NFS trusts its cache until the folder is opened."""
    with suppress(OSError):
        os.scandir(folder).close()


@dataclass(frozen=True)
class Claim:
    """The sole right to write `target` and the files that go with it. It may be handed to other processes."""

    target: Path
    owner: str

    @functools.cached_property
    def work_folder(self) -> Path:
        return work_folder_of(self.target)

    @property
    def lock(self) -> Path:
        return self.work_folder / _CLAIM / self.owner

    def aside(self, purpose: object) -> Path:
        """A name in the work folder that goes with the claim."""
        return self.work_folder / f"{_CLAIMED}{token_of(self.owner)}.{purpose}"

    def check_room(self, result: Path) -> None:
        """Raise now, and not after hours of work, if the paths on the way to `result` are too long for its drive."""
        hidden, visible = _ADDED_CHARACTERS_FOR_ZARR if result.suffix.lower() == ".zarr" else _ADDED_CHARACTERS
        longest = max(len(str(result.parent)) + hidden, len(str(result)) + visible)
        if longest > _MAX_PATH_CHARACTERS:
            scratch = self.scratch()
            with explaining(result):
                (scratch / ".".ljust(longest - len(str(scratch)) - 1, "x")).write_bytes(b"")

    def is_held(self) -> bool:
        if os.path.isdir(self.lock):
            return True
        for folder in reversed(self.lock.parents):
            refresh(folder)
        return os.path.isdir(self.lock)

    def scratch(self) -> Path:
        """A folder for this process alone, since Lustre makes the writers in one folder take turns."""
        folder = self.aside(os.getpid())
        with explaining(self.target):
            if not self.is_held():
                raise InputError(
                    f"{self.target.parent}: is not the same folder for the worker on {socket.gethostname()} as for "
                    "the command; write to storage that all machines share under one path"
                )
            folder.mkdir(exist_ok=True)
        return folder

    @contextmanager
    def writing(self, path: Path, *, withdraw: Path | None = None, guard: Guard | None = None) -> Iterator[Path]:
        """As `atomic_write`, but only while the claim is held. `withdraw` is removed just before `path` appears."""
        temporary = _temporary(self.scratch(), path)
        try:
            with explaining(path):
                yield temporary
                _flush(temporary)
                _rename(temporary, passing := self.lock / f".{os.urandom(3).hex()}")
                _publish(passing, path, guard, withdraw)
        finally:
            if not self.is_held():
                # A writer of folders may have made them again after the claim's end.
                _remove(temporary.parent)
                _remove_if_empty(self.work_folder)

    def withdraw(self, path: Path, guard: Guard | None = None) -> None:
        """Remove a file or a folder in one step, but only while the claim is held."""
        with explaining(path):
            if guard:
                guard(path)
            _rename(path, aside := self.lock / f".{os.urandom(3).hex()}")
        _remove(aside)

    @contextmanager
    def keeping(self, name: str, *, flush: bool = True) -> Iterator[Path]:
        """Write a file that stays for later runs. Its name must say all that its content depends on."""
        temporary = self.scratch() / f".{os.urandom(6).hex()}"
        with explaining(self.target):
            yield temporary
            if flush:
                _flush(temporary)
            _rename(temporary, self.kept(name))

    def kept(self, name: str) -> Path:
        return self.work_folder / (_KEPT + name)

    def kept_names(self) -> list[str]:
        return [name.removeprefix(_KEPT) for name in _names_in(self.work_folder) if name.startswith(_KEPT)]

    def discard(self, names: list[str]) -> None:
        for name in names:
            _remove(self.kept(name))


class Claimant:
    """Takes the claims of one run, keeps them alive, and gives them back at the end."""

    def __init__(self) -> None:
        self._held: dict[Claim, None] = {}
        # Each claim of another run is kept with its heartbeat, and the time since which that has stood still.
        self._watched: dict[Path, tuple[bytes, float]] = {}
        self._ended = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._keep_beating, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        for claim in list(self._held):
            self.release(claim)

    def take(self, target: Path) -> Claim | None:
        """The claim, or None while another run holds it. Only asking again shows that run to have died."""
        claim = Claim(target, new_owner())
        # The claim is listed at once, so that an interrupt at any later moment cleans up.
        self._held[claim] = None
        try:
            with explaining(target):
                if self._contend(claim):
                    for name in _names_in(claim.work_folder):
                        if name.startswith(_CLAIMED_IN_ANY_RELEASE):
                            _remove(claim.work_folder / name)
                    remove_leftovers(target)
                    refresh(target.parent)
                    return claim
        except InputError:
            self.release(claim)
            raise
        self.release(claim)
        return None

    def release(self, claim: Claim) -> None:
        """Give the claim back, and remove its work files. Finished work that was kept stays."""
        # The lock is removed first, so that no half-removed work can still be published through it.
        with suppress(OSError):
            _rename(claim.lock, claim.aside("end"))
        for name in _names_in(claim.work_folder):
            if name.startswith(claim.aside("").name):
                _remove(claim.work_folder / name)
        _remove_if_empty(claim.lock.parent)
        _remove_if_empty(claim.work_folder)
        self._held.pop(claim, None)

    def _contend(self, claim: Claim) -> bool:
        """Try for the lock. The answer is False only if another run holds it, and any other failure is raised."""
        for attempts_left in reversed(range(_MAX_LOCK_ATTEMPTS)):
            try:
                if not self._clear(claim):
                    return False
                _enter(claim)
                break
            except OSError:
                if not attempts_left:
                    raise
                time.sleep(_PAUSES_SECONDS[0])
                refresh(claim.work_folder)
        return True

    def _clear(self, claim: Claim) -> bool:
        """Remove a dead run's lock. It goes by its owner's name, so a live one that came in between is safe."""
        place = claim.lock.parent
        for owner in _names_in(place):
            if not self._is_dead(place / owner):
                return False
            trash = claim.aside(os.urandom(3).hex())
            with suppress(FileNotFoundError):
                (place / owner).rename(trash)
            # Renaming is not enough: an NFS client may still reach the folder by its old name.
            _remove(trash)
        _remove_if_empty(place)
        return True

    def _is_dead(self, lock: Path) -> bool:
        if has_ended(lock.name):
            return True
        try:
            beat = (lock / "beat").read_bytes()  # Opening gets past NFS's cache, and a stat alone would not.
        except OSError:
            beat = b""
        now = time.monotonic()
        if lock not in self._watched or self._watched[lock][0] != beat:
            self._watched[lock] = beat, now
        return now - self._watched[lock][1] > _SILENT_SECONDS or _age(lock / "beat") > _LONG_DEAD_SECONDS

    def _keep_beating(self) -> None:
        count = 0
        while not self._ended.wait(_BEAT_SECONDS):
            count += 1
            for claim in list(self._held):
                with suppress(OSError), (claim.lock / "beat").open("r+b") as file:
                    file.write(b"%d" % count)


def holder_of(target: Path) -> str | None:
    """The run that has a claim on `target`, in words. It may have died on another machine."""
    place = work_folder_of(target) / _CLAIM
    for owner in _names_in(place):
        if (process := process_of(owner)) and not has_ended(owner):
            try:
                host = (place / owner / "host").read_text(encoding="utf-8", errors="replace")
            except OSError:
                host = owner.partition("_")[0]
            return f"process {process} on {host}"
    return None


def _enter(claim: Claim) -> None:
    """Take the lock by renaming a folder into its place. An OSError may mean that another run came first."""
    offer = claim.aside("offer")
    _make_in_work_folder(offer)
    try:
        (offer / claim.owner).mkdir()
        (offer / claim.owner / "beat").write_bytes(b"0")
        (offer / claim.owner / "host").write_bytes(socket.gethostname().encode(errors="replace"))
        offer.rename(claim.lock.parent)
        claim.lock.stat()  # The winner clears away other offers, so an empty one may have been renamed.
    except OSError:
        # NFS may report the failure of a rename that it has carried out.
        if not claim.is_held():
            _remove(offer)
            raise


def _make_in_work_folder(folder: Path) -> None:
    folder.parent.parent.mkdir(parents=True, exist_ok=True)
    for attempts_left in reversed(range(_MAX_MKDIR_ATTEMPTS)):
        try:
            with suppress(FileExistsError):
                folder.parent.mkdir()
            folder.mkdir()
            return
        except OSError as error:
            # Another writer finished and removed the empty work folder in between.
            if not attempts_left or error.errno not in (errno.ENOENT, errno.ESTALE):
                raise


def _temporary(scratch: Path, path: Path) -> Path:
    """A hidden name with the suffix that tells a writer the format. Zarr needs none, and has the longest paths."""
    ome = ".ome" if path.stem.lower().endswith(".ome") else ""
    return scratch / f".{os.urandom(3).hex()}{'' if path.suffix.lower() == '.zarr' else ome + path.suffix}"


def _flush(path: Path) -> None:
    """Sync to disk, lest a power cut leave the new name with no data. NFS also reports a full disk only now."""
    inside = (os.path.join(parent, name) for parent, _, names in os.walk(path) for name in names)
    for file in inside if path.is_dir() else [path]:
        descriptor = os.open(file, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
                raise
        finally:
            os.close(descriptor)


def _publish(source: Path, path: Path, guard: Guard | None, withdraw: Path | None = None) -> None:
    """Move `source` to `path`. What it replaces is moved aside, and is put back if the move fails."""
    with ExitStack() as undo:

        def move_aside(old: Path, suffix: str) -> Path:
            _rename(old, aside := source.with_suffix(suffix))
            undo.callback(_rename, aside, old)
            return aside

        if guard:
            guard(path)
        try:
            if withdraw and os.path.lexists(withdraw):
                move_aside(withdraw, ".was")
            if source.is_dir() and os.path.lexists(path):
                # A folder cannot be renamed onto another, so for a moment there is none.
                old = move_aside(path, ".old")
                if guard:
                    guard(old)  # Now nobody can add to it any more.
            try:
                _rename(source, path)
            finally:
                if not os.path.lexists(source):
                    undo.pop_all()
        except PermissionError as error:
            raise InputError(
                f"{path}: cannot be replaced ({error.strerror}); "
                "close it in any program that has it open, or check its permissions, and run the same command again"
            ) from error


def _rename(source: Path, path: Path) -> None:
    """Rename with retries. Windows and SMB refuse while a file is open, as it is for a virus scanner's moment."""
    for pause in _PAUSES_SECONDS:
        try:
            source.replace(path)
            return
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EBUSY):
                raise
        time.sleep(pause)
    source.replace(path)


def _names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _age(path: Path) -> float:
    """The seconds since anything at or below `path` changed. 0 if that cannot be told."""
    try:
        inside = (os.path.join(parent, name) for parent, _, names in os.walk(path) for name in names)
        return time.time() - max(os.stat(file).st_mtime for file in (str(path), *inside))
    except OSError:
        return 0


def _remove(path: Path) -> None:
    try:
        path.unlink()
    except OSError:
        shutil.rmtree(path, ignore_errors=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
