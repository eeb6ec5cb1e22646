"""A fingerprint of all the source code that a kernel can have been compiled from.

A kernel holds the helpers and the constants that it uses, whichever file they stand in. They can
only have reached its module through imports, so the fingerprint follows those.
"""

import ast
import hashlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]


@cache
def fingerprint(path: Path) -> str:
    """Of this file, and of every file of the package that it imports, directly or not."""
    reached = {path}
    waiting = [path]
    while waiting:
        new = _read(waiting.pop())[1] - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(_read(file)[0] for file in sorted(reached))).hexdigest()[:16]


@cache
def _read(path: Path) -> tuple[bytes, frozenset[Path]]:
    """The file's digest, and the files that it imports."""
    source = path.read_bytes()
    return hashlib.sha256(source).digest(), frozenset(filter(None, _imports(source)))


def _imports(source: bytes) -> Iterator[Path | None]:
    """The lint rules allow no relative import."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (_file_of(alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            for alias in node.names:
                yield _file_of(f"{node.module}.{alias.name}") or _file_of(node.module)


def _file_of(module: str) -> Path | None:
    top, *names = module.split(".")
    if top != PACKAGE.name:
        return None
    stem = PACKAGE.joinpath(*names)
    files = stem.with_name(f"{stem.name}.py"), stem / "__init__.py"
    return next((file for file in files if file.is_file()), None)
