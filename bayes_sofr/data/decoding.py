"""From a path to UTF-8."""

import os


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as stream:
        return stream.read()


def to_utf8(raw: bytes, encoding: str | None, remedy: str) -> bytes:
    return raw.decode(encoding or "utf-8-sig").encode()
