"""Reading a file's bytes, decompressing them, and converting text to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from pathlib import Path
from types import ModuleType
from typing import IO, TypeAlias

from bayes_sofr.base import limits
from bayes_sofr.base.notes import Note, warn
from bayes_sofr.base.types import FilePath
from bayes_sofr.errors import InputError, InputWarning, listing

PathOrStream: TypeAlias = FilePath | IO[str] | IO[bytes]

_COMPRESSION_BY_SIGNATURE: dict[bytes, ModuleType] = {
    rb"\x1f\x8b": gzip,
    # The digit is the level. Then comes the mark of a block, or that of the end if there is none.
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2,
    rb"\xfd7zXZ\x00": lzma,
}
# R compresses its files itself, and they may have been compressed again.
_MAX_COMPRESSIONS = 3
# The mark of UTF-32 begins with that of UTF-16, so it goes first.
_ENCODING_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 949, 950)] + ["gb18030"]
# French, German, Spanish, Portuguese, Italian, Danish and Norwegian, Swedish and Finnish.
_WESTERN_ALPHABETS = ("àâçéèêëîïôùûœ", "äöüßé", "áéíóúñü", "áâãàçéêíóôõú", "àèéìòù", "æøåé", "åäöé")
# Signs of cp1252 that are not letters, each in a position where it makes sense.
_WESTERN_SYMBOLS = re.compile(
    r"[µ°±€‰§©®™\xa0\xab\xbb\xd7\xb7\u2013\u2014\u2019]"
    r"|(?<!\w)[\u2018\u201c\u201e]|[\u201c\u201d\u2026](?!\w)"
    r"|(?<=[mR])[²³](?![a-z])|(?<![A-Za-z])[¹²³£½¼](?![a-z])|(?<=[Nn\d])[ºª]"
)
# Where a Western letter cannot stand, it is a Central European one, such as the ě of "město".
_MISPLACED_LETTER = re.compile(r"[ìòù]\w|^[èêæ](?!tre)|œ(?![ui])|[êñ]$|è[aeiouáí]|ñ[^aeiouáéíóú]")


def read_bytes(source: PathOrStream) -> bytes:
    """Return the contents of a file or stream, decompressed if it is gzip, bzip2 or xz."""
    if hasattr(source, "read"):
        content = source.read()
        raw = content.encode() if isinstance(content, str) else content
    elif isinstance(source, str | os.PathLike):
        try:
            raw = Path(source).expanduser().read_bytes()
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot be read: {reason}. Check the path.") from error
    else:
        raise InputError(f"give the path of a file, not a {type(source).__name__}.")
    for _ in range(_MAX_COMPRESSIONS):
        for signature, compression in _COMPRESSION_BY_SIGNATURE.items():
            if re.match(signature, raw):
                raw = _decompress(raw, compression)
                break
    return raw


def _decompress(raw: bytes, compression: ModuleType) -> bytes:
    """Decompress with the module gzip, bz2 or lzma. Raise if the data are damaged or too large."""
    decompressed = io.BytesIO()
    try:
        with compression.open(io.BytesIO(raw)) as stream:
            while chunk := stream.read(2**24):
                limits.check_memory("the table", decompressed.tell() / 2, "Split the file.")
                decompressed.write(chunk)
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError("the compressed file is damaged or cut short. Copy it again.") from error
    return decompressed.getvalue()


def to_utf8(raw: bytes, encoding: str | None, remedy: str) -> bytes:
    """Return text re-encoded as UTF-8, without a byte-order mark or padding.

    A byte-order mark takes precedence over `encoding`. With neither, the encoding is detected.
    `remedy` is the advice that ends any message about a wrong or unclear encoding.
    """
    encoding = detect_unicode_encoding(raw) or encoding
    if encoding or not raw.isascii():
        try:
            text = raw.decode(encoding or _detect_encoding(raw, remedy))
            raw = text.lstrip("\ufeff").encode()
        except LookupError:
            raise InputError(f"unknown encoding {encoding!r}. Try cp1252 or utf-8.") from None
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"line {line} is not valid {encoding}. " + remedy) from error
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    raw = raw.rstrip(b"\x1a")
    return re.sub(rb'\x00+(?=[,;\t\r\n"]|\Z)', b"", raw) if b"\0" in raw else raw


def unix_line_ends(text: bytes) -> bytes:
    """Return the text with LF for every line end.

    CR CR LF, which a careless CSV writer leaves on Windows, counts as one line end.
    """
    if b"\r" not in text:
        return text
    lines = (line.rstrip(b"\r") for line in text.split(b"\n"))
    return b"\n".join(lines).replace(b"\r", b"\n")


def detect_unicode_encoding(raw: bytes) -> str | None:
    """Return the encoding shown by a byte-order mark or by UTF-16's zero bytes, or else None."""
    for mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if raw.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        high_bytes = raw[start:2000:2]
        low_bytes = raw[1 - start : 2000 : 2]
        if 2 * high_bytes.count(0) > len(high_bytes) > 10 * low_bytes.count(0):
            return encoding
    return None


def _detect_encoding(raw: bytes, remedy: str) -> str:
    """Return the encoding of text that is not ASCII, or raise with `remedy` if it is unclear."""
    try:
        raw.decode()
        return "utf-8"
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    cells = _non_ascii_cells(raw)
    utf8_cells = [cell for cell in cells if cell.decode(errors="ignore").encode() == cell]
    if 2 * len(utf8_cells) >= len(cells):
        raise InputError(
            f"the file is UTF-8, but line {line} has a character in another encoding. Retype it."
        )
    if all(map(_is_western_european, cells)):
        return "cp1252"
    return _guess_code_page(cells, line, remedy)


def _non_ascii_cells(raw: bytes) -> list[bytes]:
    """Return the distinct cells of a text table that have a byte outside ASCII."""
    lines = b"\n".join(line for line in raw.splitlines() if not line.isascii())
    distinct_cells = dict.fromkeys(re.split(rb'[,;\t\n"]', lines))
    return [cell for cell in distinct_cells if not cell.isascii()]


def _guess_code_page(cells: list[bytes], line: int, remedy: str) -> str:
    """Return the only code page that fits the non-ASCII cells, with a warning, or else raise.

    `line` is the first that is not UTF-8, and `remedy` ends the warning or the error.
    """
    from charset_normalizer import from_bytes

    matches = from_bytes(b" ".join(cells[:500]), cp_isolation=_CODE_PAGES)
    guesses = [match.encoding for match in matches]
    longest_cell = max(cells[:20], key=len)
    encoding_by_reading: dict[str, str] = {}
    for encoding in (*guesses, "cp1252", "cp1250", "cp1251"):
        encoding_by_reading.setdefault(longest_cell.decode(encoding, "replace")[:40], encoding)
    examples = [f"{text!r} in {encoding}" for text, encoding in encoding_by_reading.items()]
    # A few accents fit many code pages. Whole words in another script can leave only one.
    non_latin_words = re.findall(rb"[\x80-\xff]{4,}", b" ".join(cells))
    if len(guesses) == 1 and len(non_latin_words) > 1:
        warn(
            Note(
                "encoding-guessed",
                "The file is not UTF-8, and reads as {example}.",
                {"example": examples[0]},
                "If that is wrong: " + remedy,
                InputWarning,
            )
        )
        return guesses[0]
    alternatives = listing(examples[:4]).replace(" and ", " or ")
    raise InputError(
        f"line {line} is not UTF-8, and the code page is unclear: the file has {alternatives}. "
        + remedy
    )


def _is_western_european(cell: bytes) -> bool:
    """Return whether, read as cp1252, each word is spelt as in some West European language.

    Statistical detectors need more text than the few names in a table of numbers.
    """
    text = cell.decode("cp1252", "replace")
    if re.search(r"[^\x00-\x7f]{4}|[ÃÂ][\x80-\xbf]", text):
        return False
    for word in re.findall(r"[A-Za-z\x80-\uffff]+", _WESTERN_SYMBOLS.sub(" ", text).lower()):
        accents = [letter for letter in word if not letter.isascii()]
        if not any(set(accents) <= set(alphabet) for alphabet in _WESTERN_ALPHABETS):
            return False
        if _MISPLACED_LETTER.search(word) or len(accents) == len(word) > 1:
            return False
    return True
