"""The key=value grammar of RSF headers and par= files."""

import codecs
import math
import os
import re

from kirchinv.core.errors import InputError

MOST_BYTES = 2**24  # of a header or par= file
_LARGEST_WHOLE = 2**53  # that float64 holds exactly
_LONGEST_VALUE = 3000  # characters, so that an entry fits in one line of a history
# A word: anything up to white space that lies outside double quotes. An unclosed quote runs to the end of the line.
_WORD = re.compile(r'(?:[^\s"]|"[^"]*"?)+', re.ASCII)
# A decimal number with a point, and perhaps an exponent.
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# What would be a number but for its commas.
_NUMBER_WITH_COMMAS = re.compile(r"[+-]?[\d.]*,[\d,.eE+-]+")
# The line ends of Windows and of old Macs.
_FOREIGN_LINE_END = re.compile(r"\r\n?")
# White space and the next "key=".
_NEXT_KEY = re.compile(r"\s+\S+=")
# A control character, or one of Unicode's line ends.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")
# Matches nothing.
_NO_KEY = re.compile("(?!)")
# Editors put these in: a no-break space, curly quotes, a byte order mark and DOS's end of file.
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u201c": '"', "\u201d": '"', "\ufeff": "", "\x1a": ""})


def wide_encoding(raw: bytes) -> str:
    """The name of the UTF-16 or UTF-32 encoding that the text is in, or ""."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a byte order mark, Latin letters in UTF-16 have a zero in every second byte.
    even_bytes = raw[:16:2]
    odd_bytes = raw[1:16:2]
    if len(odd_bytes) < 2:
        return ""
    if all(even_bytes) and not any(odd_bytes):
        return "utf-16-le"
    if all(odd_bytes) and not any(even_bytes):
        return "utf-16-be"
    return ""


def is_binary(raw: bytes) -> bool:
    """Whether there are zero bytes that are neither padding at the end nor part of wide characters."""
    return b"\0" in raw.rstrip(b"\0") and not wide_encoding(raw)


def decode(raw: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or Latin-1."""
    if wide := wide_encoding(raw):
        text = raw.decode(wide, "replace")
    elif raw.isascii():
        text = raw.decode()
    else:
        # Line by line, because each program in a history may have used another encoding.
        text = "\n".join(_decode_line(line) for line in raw.split(b"\n"))
    return _FOREIGN_LINE_END.sub("\n", text).translate(_LOOKALIKES)


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def parse(text: str, name: str, known: re.Pattern[str], paths: tuple[str, ...] = ()) -> dict[str, str]:
    """The last value of each key.

    Words without "=" are free text, as in Madagascar, but `key = value` for a `known` key is an error unless a proper
    entry follows it. A key in `paths` gets a second entry, `key + " "`, whose value runs on over unquoted spaces.
    """
    values: dict[str, str] = {}
    complaints: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        words = _WORD.findall(line)
        for i, word in enumerate(words):
            key, equals, value = word.partition("=")
            following = words[i + 1] if i + 1 < len(words) else ""
            has_space_before = not equals and following.startswith("=")
            has_space_after = equals and not value and _NUMBER.fullmatch(following)
            if (has_space_before or has_space_after) and known.fullmatch(key):
                complaints[key] = f"{name}, line {number}: write {key}=VALUE without spaces around the equals sign"
            elif equals and key and '"' not in key:
                complaints.pop(key, None)
                if value.count('"') % 2 and known.fullmatch(key):
                    complaints[key] = f"{name}, line {number}: the quote after {key}= is not closed"
                values[key] = value.replace('"', "")
                if key in paths:
                    up_to_next_key = _NEXT_KEY.split(" ".join(words[i:]), maxsplit=1)[0]
                    values[key + " "] = up_to_next_key.partition("=")[2].replace('"', "")
    if complaints:
        raise InputError(next(iter(complaints.values())))
    return values


def exact_paths(raw: bytes, paths: tuple[str, ...]) -> dict[str, str]:
    """The same for file names, byte for byte: `decode` would change a name's odd spaces, quotes and encoding."""
    return parse(os.fsdecode(raw).replace("\r", "\n"), "", _NO_KEY, paths)


def to_float(text: str, what: str) -> float:
    """`what` names the entry in the message, as in "vel.rsf: d1"."""
    plain = text.strip().replace("\u2212", "-")
    if _NUMBER.fullmatch(plain) and math.isfinite(float(plain)):
        return float(plain)
    hint = " (use a decimal point and no commas)" if _NUMBER_WITH_COMMAS.fullmatch(plain) else ""
    raise InputError(f"{what}={text[:40]} is not a finite number{hint}")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.strip()))


def to_int(text: str, what: str) -> int:
    number = to_float(text, what)
    if number != int(number) or abs(number) > _LARGEST_WHOLE:
        raise InputError(f"{what}={text[:40]} is not a whole number of a usable size")
    return int(number)


def to_bool(text: str, what: str) -> bool:
    word = text.strip().lower()
    if word in ("y", "yes", "true", "t", "on", "1"):
        return True
    if word in ("n", "no", "false", "f", "off", "0"):
        return False
    raise InputError(f"{what}={text[:40]}: say y or n")


def quoted(text: str) -> str:
    """Any text as one header value. The grammar has no escapes, so quotes and line ends are replaced."""
    value = _UNPRINTABLE.sub(" ", text[:_LONGEST_VALUE]).replace('"', "'")
    return f'"{value}"'
