"""Checking an output's name before the work, and moving the finished volume to it."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from fastel._spelling import option
from fastel._volume.formats import FORMAT, Store, store_for
from fastel._volume.libc import linux_function

PathLike = str | os.PathLike[str]

_LITTER = (".nfs*", ".DS_Store", "._*", "Thumbs.db", "desktop.ini")


def is_litter(entry: Path) -> bool:
    """Tell whether a file is one that file managers and file systems leave in any folder."""
    return any(map(entry.match, _LITTER))


def partial_folder(path: Path) -> Path:
    """Return the folder in which the output at `path` is built."""
    return path.with_name(path.name + ".partial")


def check_output(
    path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Refuse an unknown format, an unwritable place, an existing output or one of the inputs."""
    check_store(store_for(path), overwrite, inputs)


def check_store(store: Store, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Do the work of `check_output`."""
    path = store.path
    for name in inputs:
        source = Path(name).resolve()
        if source.is_relative_to(path) or source.is_relative_to(partial_folder(path)):
            raise ValueError(f"the output {path} would replace the input {name}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    try:
        # The probe's name is as long as that of the partial folder.
        prefix = "." * len(os.fsencode(path.name))
        os.rmdir(tempfile.mkdtemp(prefix=prefix, dir=path.parent))
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    if path.exists():
        _check_replaceable(store, overwrite)
    for companion in store.companions():
        if companion.exists() and not (overwrite or _is_ours(store)):
            raise FileExistsError(
                f"{companion} exists; use {option('overwrite', True)} to replace it"
            )


def _check_replaceable(store: Store, overwrite: bool) -> None:
    path = store.path
    if not (path.is_dir() if store.is_folder else path.is_file()):
        wanted = "a folder" if store.is_folder else "a regular file"
        raise FileExistsError(f"cannot write {path}: it exists and is not {wanted}")
    if not os.access(path, os.W_OK):
        raise PermissionError(f"cannot write {path}: it is read-only")
    if store.is_folder:
        if os.path.ismount(path) or path == Path.cwd():
            raise FileExistsError(f"cannot replace the folder {path}; name a new one inside it")
        if not any(path.iterdir()):
            return
        entries = (entry for entry in path.iterdir() if not is_litter(entry))
        if not (_is_ours(store) and all(map(store.owns, entries))):
            raise FileExistsError(
                f"the folder {path} holds files that fastel did not write, so it is never "
                "replaced; choose another name"
            )
    if not overwrite:
        raise FileExistsError(f"{path} exists; use {option('overwrite', True)} to replace it")


def _is_ours(store: Store) -> bool:
    try:
        return store.header()["format"] == FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        return False


def check_space(path: Path, needed: int) -> None:
    """Refuse to start on a disk that lacks `needed` bytes."""
    usage = shutil.disk_usage(path.parent)
    if usage.total and usage.free < needed:  # some network file systems report no size at all
        raise OSError(
            f"cannot write {path}: {needed / 1e6:,.0f} MB are needed "
            f"and the disk has {usage.free / 1e6:,.0f} MB free"
        )


def publish(built: Store, target: Store) -> None:
    """Give a finished volume its name. An old output ends up beside `built`, or is deleted."""
    built.finish()
    for file in [built.path, *built.companions(), *built.path.rglob("*")]:
        if file.is_file():
            with open(file, "r+b") as handle:
                os.fsync(handle.fileno())
    if target.path.exists():
        with contextlib.suppress(OSError):  # not every file system has permissions
            shutil.copymode(target.path, built.path)
    for new, old in zip(built.companions(), target.companions(), strict=True):
        # Copied, so that `built` is still whole if the next step never happens.
        os.replace(shutil.copy(new, new.with_name("companion")), old)
    if not (target.is_folder and target.path.exists()):
        os.replace(built.path, target.path)
        return
    # Under another name, the old output is never taken for the unfinished one after a kill.
    outgoing = built.path.rename(built.path.with_name("outgoing"))
    try:
        _swap(outgoing, target.path)
    except OSError:
        outgoing.rename(built.path)
        raise


def _swap(new: Path, old: Path) -> None:
    """Put one folder in the place of another: in one step if the system can."""
    exchange = linux_function("renameat2")
    here, flag = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    if exchange and exchange(here, os.fsencode(new), here, os.fsencode(old), flag) == 0:
        return
    aside = old.rename(new.with_name("replaced"))
    try:
        new.rename(old)
    except OSError:
        aside.rename(old)
        raise
