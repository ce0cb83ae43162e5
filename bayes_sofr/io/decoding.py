"""From a path to UTF-8 text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from pathlib import Path
from typing import IO, Any, TypeAlias

from bayes_sofr.base import limits
from bayes_sofr.base.notes import unconverted, warn
from bayes_sofr.errors import InputError, InputWarning, listing

Source: TypeAlias = str | os.PathLike[str] | IO[Any]

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ\x00": lzma}
# The mark of UTF-32 begins with that of UTF-16, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 949, 950)] + ["gb18030"]
# French, German, Spanish, Portuguese, Italian, Danish and Norwegian, Swedish and Finnish.
_WESTERN_ALPHABETS = ("àâçéèêëîïôùûœ", "äöüßé", "áéíóúñü", "áâãàçéêíóôõú", "àèéìòù", "æøåé", "åäöé")
_SYMBOLS = re.compile(
    r"[µ°±€‰§©®™\xa0\xab\xbb\xd7\xb7\u2013\u2014\u2019]"
    r"|(?<!\w)[\u2018\u201c\u201e]|[\u201c\u201d\u2026](?!\w)"
    r"|(?<=[mR])[²³](?![a-z])|(?<![A-Za-z])[¹²³£½¼](?![a-z])|(?<=[Nn\d])[ºª]"
)
# Where a Western letter cannot stand, it is a Central European one, such as the ě of "město".
_MISPLACED = re.compile(r"[ìòù]\w|^[èêæ](?!tre)|œ(?![ui])|[êñ]$|è[aeiouáí]|ñ[^aeiouáéíóú]")


def read_bytes(source: Source) -> bytes:
    """The contents of a file or stream, uncompressed."""
    if hasattr(source, "read"):
        raw = source.read()
        raw = raw.encode() if isinstance(raw, str) else raw
    elif isinstance(source, str | os.PathLike):
        try:
            raw = Path(source).expanduser().read_bytes()
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot be read: {reason}. Check the path.") from error
    else:
        raise InputError(f"give the path of a file, not a {type(source).__name__}.")
    for magic, module in _COMPRESSIONS.items():
        if raw.startswith(magic):
            return _uncompress(raw, module)
    return raw


def _uncompress(raw: bytes, module: Any) -> bytes:
    whole = io.BytesIO()
    try:
        with module.open(io.BytesIO(raw)) as stream:
            while part := stream.read(2**24):
                limits.check_memory("the table", whole.tell() / 2, "Split the file.")
                whole.write(part)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError("the compressed file is damaged or cut short. Copy it again.") from error
    return whole.getvalue()


def to_utf8(raw: bytes, encoding: str | None, remedy: str) -> bytes:
    """A byte-order mark outranks `encoding`, which outranks what the bytes suggest."""
    encoding = unicode_form(raw) or encoding
    if encoding or not raw.isascii():
        try:
            raw = raw.decode(encoding or _detect(raw, remedy)).lstrip("\ufeff").encode()
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}. Try cp1252 or utf-8.") from None
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"line {line} is not valid {encoding}. {remedy}") from error
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    raw = raw.rstrip(b"\x1a")
    return re.sub(rb'\x00+(?=[,;\t\r\n"]|\Z)', b"", raw) if b"\0" in raw else raw


def unix_line_ends(text: bytes) -> bytes:
    """CR CR LF, which a careless CSV writer leaves on Windows, is one line end too."""
    if b"\r" not in text:
        return text
    return b"\n".join(line.rstrip(b"\r") for line in text.split(b"\n")).replace(b"\r", b"\n")


def unicode_form(raw: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or the zero bytes of UTF-16 betray."""
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    for start, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        high, low = raw[start:2000:2], raw[1 - start : 2000 : 2]
        if 2 * high.count(0) > len(high) > 10 * low.count(0):
            return name
    return None


def _detect(raw: bytes, remedy: str) -> str:
    try:
        raw.decode()
        return "utf-8"
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    lines = b"\n".join(text for text in raw.splitlines() if not text.isascii())
    cells = dict.fromkeys(re.split(rb'[,;\t\n"]', lines))
    foreign = [cell for cell in cells if not cell.isascii()]
    valid = [cell for cell in foreign if cell.decode(errors="ignore").encode() == cell]
    if 2 * len(valid) >= len(foreign):
        raise InputError(
            f"the file is UTF-8, but line {line} has a character in another encoding. Retype it."
        )
    if all(map(_is_western, foreign)):
        return "cp1252"

    from charset_normalizer import from_bytes

    guesses = list(from_bytes(b" ".join(foreign[:500]), cp_isolation=_CODE_PAGES))
    readings: dict[str, str] = {}
    for name in (*(guess.encoding for guess in guesses), "cp1252", "cp1250", "cp1251"):
        readings.setdefault(max(foreign[:20], key=len).decode(name, "replace")[:40], name)
    examples = [f"{text!r} in {name}" for text, name in readings.items()]
    # A few accents fit many code pages. Whole words in another script can leave only one.
    if len(guesses) == 1 and len(re.findall(rb"[\x80-\xff]{4,}", b" ".join(foreign))) > 1:
        warn(
            unconverted(
                f"The file is not UTF-8, and reads as {examples[0]}. If that is wrong: {remedy}",
                InputWarning,
            )
        )
        return guesses[0].encoding
    raise InputError(
        f"line {line} is not UTF-8, and the code page is unclear: the file has "
        f"{listing(examples[:4]).replace(' and ', ' or ')}. {remedy}"
    )


def _is_western(cell: bytes) -> bool:
    """Whether, in cp1252, each word is spelt as in one West European language.

    Statistical detectors need more text than the few names in a table of numbers.
    """
    text = cell.decode("cp1252", "replace")
    if re.search(r"[^\x00-\x7f]{4}|[ÃÂ][\x80-\xbf]", text):
        return False
    for word in re.findall(r"[A-Za-z\x80-\uffff]+", _SYMBOLS.sub(" ", text).lower()):
        accents = [letter for letter in word if not letter.isascii()]
        if not any(set(accents) <= set(alphabet) for alphabet in _WESTERN_ALPHABETS):
            return False
        if _MISPLACED.search(word) or len(accents) == len(word) > 1:
            return False
    return True
