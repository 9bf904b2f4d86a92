"""From the bytes of a text file, in any encoding, to UTF-8."""

import codecs
import re

from covpen_utils.errors import InputError, listing
from covpen_utils.extensions.applied.io.grid import Remarks

_WITH_OPTION = "with --encoding (in Python, encoding=)"
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WESTERN = "Windows-1252"
_EASTERN_PAGES = ["Windows-1250", "ISO-8859-2", "Windows-1254"]
_LATIN_PAGES = ["cp1252", *_EASTERN_PAGES, "cp1257", "mac-roman", "cp850"]
# Signs of eastern text in Windows-1252, which chardet can miss: a symbol in a word (£ód), ñ without
# a vowel (Gdañsk), or Icelandic consonants without Icelandic vowels (sað).
_GARBLED = re.compile(
    r"[a-z][£¥±¶¼¾¿¯¹³º][a-z]|[£¥¯¦][a-zà-ÿ]{2}|[a-z]ñ(?![aeiouà-ü])|^(?!.*[áéíóúæ]).*[ðýþÝÞ]"
)
_CLEAR_LEAD = 1.5  # the factor by which a code page's score must beat another's
_OTHER_PAGES = [
    *("cp1251", "koi8-r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"),
    *("gb18030", "big5", "cp932", "euc-jp", "cp949"),
]


def to_utf8(data: bytes, encoding: str | None, remarks: Remarks) -> bytes:
    """Return the text as UTF-8, with LF line ends and without a byte-order mark."""
    encoding = encoding or _declared_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
        data = text.encode() if encoding else data
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if encoding or not isinstance(error, UnicodeDecodeError):
            raise InputError(
                f"The file is not {encoding} text. Name its encoding {_WITH_OPTION}, "
                "or save it as UTF-8."
            ) from None
        _refuse_binary(data)
        _refuse_damaged(data, error.start)
        data = data.decode(find_code_page(data, remarks)).encode()
    _refuse_binary(data)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data.isascii():  # a line of invisible characters must count as empty
        for invisible, plain in (
            ("\ufeff", b""),
            ("\u200b", b""),
            ("\xa0", b" "),
            ("\u3000", b" "),
        ):
            if invisible.encode()[:1] in data:  # searching for one byte is far quicker
                data = data.replace(invisible.encode(), plain)
    return data.rstrip(b"\x1a")


def _declared_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark, zero bytes or an escape sequence shows."""
    if name := next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None):
        return name
    if data[:400].count(0) > len(data[:400]) / 4:  # UTF-16 without its mark
        little = data[1:400:2].count(0) > data[:400:2].count(0)
        return "utf-16-le" if little else "utf-16-be"
    return "iso2022-jp" if b"\x1b" in data and b"\x1b$B" in data else None


def _refuse_binary(data: bytes) -> None:
    if b"\0" in data:
        line = len(data[: data.index(b"\0") + 1].splitlines())
        raise InputError(
            f"This is not a text table: line {line} holds a NUL byte. Remove it, or save the "
            "table as CSV, TSV or xlsx."
        )


def _refuse_damaged(data: bytes, start: int) -> None:
    """Refuse UTF-8 with a few invalid bytes, the first at `start`: no code page would fit it."""
    rough = data.decode("utf-8", "replace")
    if 2 * rough.count("\ufffd") < len(rough) - len(rough.encode("ascii", "ignore")):
        line = len(data[: start + 1].splitlines())
        raise InputError(
            f"The file is mostly UTF-8, but line {line} is not. Correct that line, or name the "
            f"encoding {_WITH_OPTION}."
        )


def find_code_page(data: bytes, remarks: Remarks) -> str:
    """Return the encoding of text that is not UTF-8, with a note, or ask for it."""
    # Digits and repeated labels mislead the detector, so it sees each non-ASCII cell once.
    start = re.search(rb"[\x80-\xff]", data)
    start_at = max(start.start() - 100, 0) if start else 0
    cells = re.split(rb'[,;"\t\r\n]', data[start_at : start_at + 2_000_000])
    words = [cell for cell in dict.fromkeys(cells) if not cell.isascii()][:2000]
    name, guesses = _detect(words)
    if name and _decode_or_empty(data, name):
        remarks.notes.append(
            f"The file is not UTF-8 and was read as {name}, which gives "
            f"{listing([word.decode(name, 'replace')[:20] for word in words[:2]])}. If names or "
            f"labels look wrong, name its code page {_WITH_OPTION}."
        )
        return name
    hint = f" It may be {' or '.join(guesses[:2])}." if guesses else ""
    raise InputError(
        f"The file is not UTF-8, and its code page cannot be told for sure.{hint} "
        f"Name it {_WITH_OPTION}, or save the file as UTF-8."
    )


def _detect(words: list[bytes]) -> tuple[str | None, list[str]]:
    """Return the code page if it is clear, and the likeliest ones."""
    import chardet

    sample = b" ".join(words)
    latin = 2 * sum(map(_looks_latin, words)) > len(words)
    pages = _LATIN_PAGES if latin else _LATIN_PAGES + _OTHER_PAGES
    readings: dict[str, tuple[float, str]] = {}
    for guess in chardet.detect_all(sample, ignore_threshold=True, include_encodings=pages):
        if guess["encoding"] and (text := _decode_or_empty(sample, guess["encoding"])):
            if re.search("[\x80-\x9f]", text):  # control characters, so not this code page
                continue
            readings.setdefault(text, (guess["confidence"], guess["encoding"]))
    ranked, western = list(readings.values()), _decode_or_empty(sample, _WESTERN)
    names = [name for _, name in ranked]
    best, second = [*(score for score, _ in ranked), 0, 0][:2]
    if latin and western:
        # Windows-1252 is by far the commonest, so it stands unless a rival is clearly ahead. To be
        # chosen, the rival must lead all others, on several words.
        own = readings.get(western, (0, ""))[0]
        if len(words) > 2 and best > max(2 * own, _CLEAR_LEAD * second, 0.04):
            return names[0], names
        eastern = max((score for score, name in ranked if name in _EASTERN_PAGES), default=0)
        return None if eastern > _CLEAR_LEAD * own or _GARBLED.search(western) else _WESTERN, names
    if western and western == next(iter(readings), None) and not _GARBLED.search(western):
        return _WESTERN, names
    sure = len(sample) >= 12 and best > _CLEAR_LEAD * second and (latin or best > 0.1)
    return names[0] if sure else None, names


def _looks_latin(word: bytes) -> bool:
    """Return whether a word is mostly ASCII, with a few accents or symbols."""
    foreign = sum(byte > 127 for byte in word)
    letters = len(re.findall(rb"[A-Za-z]", word))
    return letters > foreign or (foreign == 1 and not re.fullmatch(rb"[\xc0-\xff]", word))


def _decode_or_empty(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return ""
