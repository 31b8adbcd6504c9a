"""From a text file's bytes to UTF-8 with one kind of line end."""

import codecs
import re

from ...errors import InputError
from .grid import Hints, ask_or_assume

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_EVIDENCE_BYTES = 200_000
_WESTERN_SIGNS = set("€£¥°µ±×÷§©®™–—‘’“”„…«»·²³½¼¾¿¡ªº‰•´\xa0\xad")
# Turkish, central European and Baltic text gives Western letters too, but in unusual places.
_NEIGHBOURS = {
    "cp1250": r"^è[aeiouáí]|\wè[aoíá]|[ìù]\w|ø[áí]|iæ$|"
    r"ñ[^aeiouáéíóú]|\wº\w|^ª\w\w|õr|œ[cćlmw]|\w[³¹¿]\w",
    "cp1257": r"ë[a-z]*[ðþø]|[ðþ][a-z]*[ëûâî]|ûn",
    "cp1254": r"[ðþý]",
}


def as_utf8(data: bytes, file: str, hints: Hints, assumed: list[str]) -> bytes:
    """Decode by the file's own mark, then as UTF-8, then by `encoding`, then as Western text."""
    wide = _wide_encoding(data)
    if wide:
        assumed.append(f"The encoding is {wide.upper()}.")
        data = _recode(data, file, wide)
    elif re.search(rb"[\x01-\x06\x0e-\x19]", data[:2000]):
        raise InputError(
            f"{file} is not a table in a known format. "
            "Save it as CSV, Excel, Parquet, Stata, SAS or SPSS."
        )
    elif not data.isascii():
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            data.decode()
        except UnicodeDecodeError as error:
            encoding = hints.encoding or _western(data, error.start, file, hints, assumed)
            data = _recode(data, file, encoding)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NUL, and DOS programs end a file with Ctrl-Z.
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and letters.count(0) < 0.05 * len(letters):
            return name
    return None


def _recode(data: bytes, file: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise InputError(
            f"`encoding` cannot be {encoding!r}. Usual ones are 'cp1252', 'cp1251' and 'gbk'."
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"{file} is not valid {encoding} text ({error}). Save it again as UTF-8."
        ) from None


def _western(data: bytes, first: int, file: str, hints: Hints, assumed: list[str]) -> str:
    """Accept the Windows code page of western Europe only where it gives plausible words."""
    line = data.count(b"\n", 0, first) + 1
    nearby = data[max(0, first - _EVIDENCE_BYTES) : first + _EVIDENCE_BYTES]
    words = re.findall(rb"[A-Za-z\x80-\xff]+", nearby)
    words = [word for word in dict.fromkeys(words) if not word.isascii()]
    western = [word.decode("cp1252", "replace") for word in words]
    if any(re.search("[ÃÂ][^\x00-\x7f]|â€", word) for word in western):
        raise InputError(
            f"{file}, line {line}: a character is not in UTF-8, the encoding of the rest of the "
            "file. Type it again and save the file as UTF-8."
        )
    if western and all(map(_is_plausible, western)):
        for page, sign in _NEIGHBOURS.items():
            if word := next((word for word in western if re.search(sign, word.lower())), None):
                other = word.encode("cp1252").decode(page, "replace")
                question = (
                    f"{file} is not UTF-8, and a word in it is {word!r} in 'cp1252' but {other!r} "
                    f"in {page!r}. Set `encoding`, or save the file as UTF-8."
                )
                ask_or_assume(question, assumed, hints.recorded is not None)
                break
        assumed.append(f"The encoding is Windows-1252, which gives {western[0]!r}.")
        return "cp1252"
    import charset_normalizer

    best = charset_normalizer.from_bytes(nearby).best()
    guess = f", perhaps {best.encoding!r}" if best else ""
    raise InputError(
        f"{file}, line {line}: the text is not UTF-8, and the file does not say which encoding "
        f"it has. Set `encoding`{guess}, or save the file as UTF-8."
    )


def _is_plausible(word: str) -> bool:
    known = all(letter.isalpha() or letter in _WESTERN_SIGNS for letter in word)
    crowded = re.search(r"[^\x00-\x7f]{4}|^[À-ÿ]{3}$|[a-z][³¹¿¼¾][a-z]|[£¥]\w\w", word)
    return known and not crowded
