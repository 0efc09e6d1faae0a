"""The one file format: a NumPy `.npz` archive with a JSON header and no pickle."""

import hashlib
import json
import os
import threading
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "blackjax_mfm"
VERSION = 5


def hidden_beside(path: Path, suffix: str) -> Path:
    """A name of its own for each `path`, and a short one, since that may be as long as allowed."""
    target = path.resolve()
    digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    return target.with_name(f".{digest}.{suffix}")


def write(
    path: str | os.PathLike[str], kind: str, content: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Replace `path` in one step, so that a crash leaves either the old file or the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "content": content}
    partial = hidden_beside(target, f"{os.getpid()}.{threading.get_ident()}.partial")
    try:
        with partial.open("wb") as file:
            encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
            np.savez(file, header=encoded, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        if not b"PK".startswith(file.read(2)):
            raise ValueError(f"{path} is not a {FORMAT} {kind}")
        file.seek(0)
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(bytes(arrays.pop("header", b"{}")))
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError) as error:
            raise ValueError(f"{path} is truncated or corrupt ({error})") from error
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a {FORMAT} {kind}")
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has the newer format version {header['version']}, and this release reads "
            f"up to version {VERSION}; upgrade {FORMAT}"
        )
    if header["kind"] != kind:
        raise ValueError(f"{path} holds a {header['kind']}, not a {kind}")
    return header["content"] | {"version": header["version"]}, arrays
