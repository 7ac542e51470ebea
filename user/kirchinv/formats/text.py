"""The key=value grammar of RSF headers and par= files."""

import codecs
import math
import os
import re

from kirchinv.core.errors import InputError

MOST_BYTES = 2**24  # of a header or par= file
_WORD = re.compile(r'(?:[^\s"]|"[^"]*"?)+', re.ASCII)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u201c": '"', "\u201d": '"', "\ufeff": "", "\x1a": ""})


def wide_encoding(raw: bytes) -> str:
    """The name of the UTF-16 or UTF-32 encoding that the text is in, or ""."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = raw[:16:2], raw[1:16:2]
    if len(odd) >= 2 and all(even) and not any(odd):
        return "utf-16-le"
    return "utf-16-be" if len(odd) >= 2 and all(odd) and not any(even) else ""


def decode(raw: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or Latin-1."""
    if wide := wide_encoding(raw):
        text = raw.decode(wide, "replace")
    else:
        # Line by line, because each program in a history may have used another encoding.
        text = "\n".join(_decode_line(line) for line in raw.split(b"\n"))
    return re.sub(r"\r\n?", "\n", text).translate(_LOOKALIKES)


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def parse(text: str, name: str, known: re.Pattern[str], paths: tuple[str, ...] = ()) -> dict[str, str]:
    """The last value of each key.

    Words without "=" are free text, as in Madagascar, but `key = value` for a `known` key is an error unless a proper
    entry follows it. The value of a key in `paths` runs on over unquoted spaces, in `key + " "`.
    """
    values: dict[str, str] = {}
    unclear: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        words = _WORD.findall(line)
        for i, word in enumerate(words):
            key, equals, value = word.partition("=")
            following = words[i + 1] if i + 1 < len(words) else ""
            spaced = following.startswith("=") if not equals else not value and _NUMBER.fullmatch(following)
            if spaced and known.fullmatch(key):
                unclear[key] = f"{name}, line {number}: write {key}=VALUE without spaces around the equals sign"
            elif equals and key and '"' not in key:
                unclear.pop(key, None)
                if value.count('"') % 2 and known.fullmatch(key):
                    unclear[key] = f"{name}, line {number}: the quote after {key}= is not closed"
                values[key] = value.replace('"', "")
                if key in paths:
                    rest = re.split(r"\s+\S+=", " ".join(words[i:]), maxsplit=1)[0]
                    values[key + " "] = rest.partition("=")[2].replace('"', "")
    if unclear:
        raise InputError(next(iter(unclear.values())))
    return values


def exact_paths(raw: bytes, paths: tuple[str, ...]) -> dict[str, str]:
    """The same for file names, byte for byte: `decode` would mend a name's odd spaces, quotes and encoding."""
    return parse(os.fsdecode(raw).replace("\r", "\n"), "", re.compile("(?!)"), paths)


def to_float(text: str, what: str) -> float:
    """`what` names the entry in the message, as in "vel.rsf: d1"."""
    plain = text.strip().replace("\u2212", "-")
    if _NUMBER.fullmatch(plain) and math.isfinite(float(plain)):
        return float(plain)
    hint = " (use a decimal point and no commas)" if re.fullmatch(r"[+-]?[\d.]*,[\d,.eE+-]+", plain) else ""
    raise InputError(f"{what}={text[:40]} is not a finite number{hint}")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.strip()))


def to_int(text: str, what: str) -> int:
    number = to_float(text, what)
    if number != int(number) or abs(number) > 2**53:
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
    return '"' + re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text[:3000]).replace('"', "'") + '"'
