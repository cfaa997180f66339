"""An output's name: checking it before the work, publishing the volume, and opening it again."""

from __future__ import annotations

import contextlib
import operator
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable
from pathlib import Path
from types import EllipsisType

import numpy as np
from numpy.typing import DTypeLike

from fastel._checks import Array
from fastel._io.scan import PathLike
from fastel._io.write.formats import store_for
from fastel._io.write.store import FORMAT, FORMAT_VERSION, Header, VolumeStore
from fastel._runtime.libc import linux_function
from fastel._spelling import option

_LITTER = (".nfs*", ".DS_Store", "._*", "Thumbs.db", "desktop.ini")
VolumeIndex = int | slice | list[int] | Array | EllipsisType | None


def is_litter(entry: Path) -> bool:
    """Tell whether a file is one that file managers and file systems leave in any folder."""
    return any(map(entry.match, _LITTER))


def partial_folder(path: Path) -> Path:
    """Return the folder in which the output at `path` is built."""
    return path.with_name(path.name + ".partial")


def write_whole(path: Path, pieces: Iterable[bytes | memoryview]) -> None:
    """Write a file that is either whole or absent, even after a power cut."""
    scratch = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def check_output(
    path: PathLike, *, overwrite: bool = False, inputs: Iterable[PathLike] = ()
) -> None:
    """Refuse an unknown format, an unwritable place, an existing output or one of the inputs."""
    check_store(store_for(path), overwrite, inputs)


def check_store(store: VolumeStore, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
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


def _check_replaceable(store: VolumeStore, overwrite: bool) -> None:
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


def _is_ours(store: VolumeStore) -> bool:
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


def publish(built: VolumeStore, target: VolumeStore) -> None:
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


class Volume:
    """A stored reconstruction, read only as far as it is indexed. `open_volume` makes one.

    Attributes
    ----------
    shape : tuple of int
        ``(slices, rows, columns)``, or ``(rows, columns)`` for a single image.
    dtype : numpy.dtype
    header : dict
        The pixel size, its unit, the parameters used and the format's version.
    """

    def __init__(self, store: VolumeStore, header: Header) -> None:
        self._store = store
        self.header = header
        self.shape = tuple(header["shape"])
        self.ndim = len(self.shape)
        self.dtype = np.dtype(header["dtype"])

    def __repr__(self) -> str:
        return f"<fastel volume {self.shape} {self.dtype} at {str(self._store.path)!r}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        whole = self._store.read(0, len(self) if self.ndim == 3 else 1)
        return np.asarray(whole.reshape(self.shape), dtype)

    def __getitem__(self, key: VolumeIndex | tuple[VolumeIndex, ...]) -> Array:
        first, *rest = (key or (...,)) if isinstance(key, tuple) else (key,)
        if self.ndim == 2 or not isinstance(first, slice | int | np.integer):
            return np.asarray(self)[key]
        if not isinstance(first, slice):
            index = range(len(self))[operator.index(first)]
            return self._store.read(index, index + 1).reshape(self.shape[1:])[tuple(rest)]
        indices = range(len(self))[first]
        shape = np.broadcast_to(0, self.shape[1:])[tuple(rest)].shape
        out = np.empty((len(indices), *shape), self.dtype)
        for position, index in enumerate(indices):
            out[position] = self[(index, *rest)]
        return out


def open_volume(path: PathLike) -> Volume:
    """Open what `reconstruct_volume` or ``fastel reconstruct`` wrote, in any of their formats.

    Parameters
    ----------
    path : path-like
        The file or folder that was given as the output.

    Returns
    -------
    Volume
        Index it as an array. It has ``shape``, ``dtype`` and a ``header`` dict.

    Raises
    ------
    FileNotFoundError
        If there is no such volume, or it is unfinished.
    ValueError
        If fastel did not write it, or a newer release did in a format that this one lacks.

    Examples
    --------
    >>> import numpy as np
    >>> import fastel
    >>> angles = np.linspace(0, np.pi, 24, endpoint=False)
    >>> A = fastel.Projector(fastel.ParallelBeam(angles, 16))
    >>> sinograms = A.forward(np.ones((3, 16, 16)))
    >>> _ = fastel.reconstruct_volume(sinograms, A, "volume.tif", method="fbp", unit="mm")
    >>> volume = fastel.open_volume("volume.tif")
    >>> volume[1].shape, volume.header["unit"]
    ((16, 16), 'mm')
    """
    store = store_for(path)
    if not store.path.exists() or store.path.parent.parent.suffix == ".partial":
        if store.path.exists() or partial_folder(store.path).exists():
            raise FileNotFoundError(f"{path} is unfinished: repeat its command to resume it")
        raise FileNotFoundError(f"{path} does not exist")
    try:
        header = store.header()
        name, version = header["format"], header["format_version"]
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        name = None
    if name != FORMAT:
        raise ValueError(f"{path} is not a volume that fastel wrote, or has lost its header")
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, which needs a newer fastel")
    return Volume(store, header)
