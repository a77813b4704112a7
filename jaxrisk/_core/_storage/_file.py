"""The file: a ZIP archive of a JSON manifest and raw arrays, replaced in one step."""

import contextlib
import errno
import json
import os
import pathlib
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from typing import IO

from jaxtyping import PyTree

from jaxrisk._core._storage._errors import StorageError
from jaxrisk._core._storage._tree import decode, encode

FORMAT_VERSION = 1
_MANIFEST = "jaxrisk.json"
# In a ZIP archive the first member's name starts at this byte, so a cut-off file still shows it.
_NAME_OFFSET = 30
# What `zipfile`, `json` and `decode` raise on a file that is cut off or damaged.
_DAMAGE = (
    *(zipfile.BadZipFile, EOFError, NotImplementedError, RuntimeError),
    *(AttributeError, LookupError, TypeError, ValueError),
)


def save(path: str | os.PathLike[str], value: PyTree) -> None:
    """Write a fit, a state, a result or a pytree of them to one file, with no pickle.

    A file that is there already is replaced only once the new one is whole and on the disk. Of
    objects that are not jaxrisk's own, such as your network, only the leaves are kept.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/es.jaxrisk", empirical_var_es(jnp.arange(1000.0), 0.9))
    ...     print(load(f"{folder}/es.jaxrisk").es)
    949.5
    """
    target = as_path(path, "save(path, value)")
    root, arrays = encode(value)
    manifest = json.dumps({"version": FORMAT_VERSION, "value": root})
    try:
        with _replacing(target.resolve()) as file, zipfile.ZipFile(file, "w") as archive:
            # A bare `ZipInfo` has a fixed date, so equal values give equal files.
            archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
            for index, array in enumerate(arrays):
                archive.writestr(zipfile.ZipInfo(f"arrays/{index}"), array.tobytes())
    except OSError as error:
        cause = error.strerror or str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            size = len(manifest) + sum(array.nbytes for array in arrays)
            cause = f"the disk is full. Free {size:,} bytes or more, or save elsewhere"
        elif error.errno == errno.ENOENT:
            cause = "its folder does not exist"
        message = f"Cannot save {target}: {cause}. Any earlier file there is unchanged."
        raise OSError(error.errno, message) from error


def load(path: str | os.PathLike[str], *, like: PyTree = None) -> PyTree:
    """Read back what `save` wrote. Nothing outside jaxrisk is imported or run.

    Args:
        like: Only for a value that holds objects of your own. Give the network, trained or not, a
            tuple of several such objects, or a whole value built like the one saved.

    Raises:
        StorageError: The file is cut off, damaged, compressed, not jaxrisk's or from a newer
            release, or `like` does not fit it.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(f"{folder}/book.jaxrisk", {"weights": jnp.ones(2), "desk": "rates"})
    ...     print(load(f"{folder}/book.jaxrisk")["desk"])
    rates
    """
    source = as_path(path, "load(path)")
    with source.open("rb") as file:
        try:
            return _read(file, like)
        except StorageError as error:
            raise StorageError(f"Cannot load {source}: {error}") from error.__cause__


def _read(file: IO[bytes], like: PyTree) -> PyTree:
    start = file.read(_NAME_OFFSET + len(_MANIFEST))
    name = start[_NAME_OFFSET:]
    if not (b"PK".startswith(start[:2]) and _MANIFEST.encode().startswith(name)):
        raise StorageError("it is not a jaxrisk file. Only files from `jaxrisk.save` can be read.")
    try:
        with zipfile.ZipFile(file) as archive:
            read = _reader(archive, os.fstat(file.fileno()).st_size)
            manifest = json.loads(read(_MANIFEST))
            if manifest["version"] > FORMAT_VERSION:
                raise StorageError(
                    f"it has format version {manifest['version']}, newer than the "
                    f"{FORMAT_VERSION} that this release reads. Upgrade jaxrisk to open it."
                )
            return decode(manifest["value"], lambda index: read(f"arrays/{index}"), like)
    except StorageError:
        raise
    except (*_DAMAGE, OSError) as error:
        raise StorageError(
            f"it is cut off or damaged ({type(error).__name__}: {error}). "
            "Copy it again, or use an earlier file."
        ) from error


def _reader(archive: zipfile.ZipFile, size: int) -> Callable[[str], bytes]:
    """Reads each member once, and no more in all than the file's `size`, which bounds memory."""
    members = archive.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise StorageError(
            "it has compressed members, which `save` never writes and which could fill the memory. "
            "Use the file as it was saved; to send it smaller, compress the whole of it."
        )
    if sum(max(member.file_size, member.compress_size) for member in members) > size:
        raise ValueError("its members claim more bytes than it has")
    unread = {member.filename: member for member in members}
    return lambda name: archive.read(unread.pop(name))


def as_path(path: object, call: str) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be a file name, got {type(path).__name__}. Write `{call}`.")
    return pathlib.Path(path).expanduser()


@contextlib.contextmanager
def _replacing(target: pathlib.Path) -> Iterator[IO[bytes]]:
    if target.exists() and not target.is_file():
        raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "it is not a plain file")
    draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    # The new name is safe from a power cut once the folder is synced, which not all systems allow.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
