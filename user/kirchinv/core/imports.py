"""A digest of a module's source with that of all it imports from the package: what caches and rebuilds go by."""

import functools
import hashlib
import re
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"from kirchinv\.([\w.]+) import (\([^)]*|.*)")


def source_digest(module: Path, skipped: tuple[str, ...] = ()) -> str:
    """Modules whose dotted names start with one of `skipped` are left out."""
    sources: dict[Path, bytes] = {}
    waiting = [module]
    while waiting:
        file = waiting.pop()
        if file not in sources and file.is_file():
            sources[file] = file.read_bytes()
            for name, members in _IMPORT.findall(sources[file].decode()):
                if not name.startswith(skipped):
                    base = PACKAGE / name.replace(".", "/")
                    inner = re.findall(r"\w+", members) if base.is_dir() else []
                    waiting += [base.with_suffix(".py"), *(base / f"{member}.py" for member in inner)]
    return hashlib.sha256(b"".join(sorted(sources.values()))).hexdigest()


@functools.cache
def package_digest() -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(PACKAGE.rglob("*.py")))).hexdigest()
