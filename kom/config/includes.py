"""Reading a site's files, and merging those that `include` names into one tree."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from kom.config.decoding import decode_text, read_bytes
from kom.config.problems import ConfigError, Place, Report, refusal
from kom.config.secrecy import shown_key
from kom.config.tree import BROKEN, Gap, Items, Section
from kom.config.yaml_reader import read_yaml
from kom.values import quoted

MAX_INCLUDE_DEPTH = 8
MAX_FILES = 1000
MAX_TOTAL_SIZE = 64 * 2**20

_PATH_KEY = re.compile(r".*_(?:file|dir|csv)|dbc|device")


def read_site_files(path: Path, environ: Mapping[str, str], report: Report) -> Section:
    """Raises ConfigError when a file is beyond reading, as the rest may depend on it."""
    try:
        return _Files(environ, report).read(path, None, ())
    except ConfigError as error:
        faulty = {problem.file for problem in error.problems}
        others = [problem for problem in report.errors if problem.file not in faulty]
        if not others:
            raise
        raise ConfigError([*others, *error.problems]) from None


class _Files:
    def __init__(self, environ: Mapping[str, str], report: Report) -> None:
        self._environ = environ
        self._report = report
        self._seen: set[str] = set()
        self._size = 0

    def read(self, path: Path, named_at: Place | None, parents: tuple[str, ...]) -> Section:
        chain = (*parents, os.path.realpath(path))
        self._seen.add(chain[-1])
        root = self._tree(path, named_at)
        for included, place in self._included(root, path):
            if (real := os.path.realpath(included)) in chain:
                circle = " -> ".join(
                    Path(file).name for file in (*chain[chain.index(real) :], real)
                )
                raise refusal(place, f"the files include each other: {circle}")
            if real in self._seen:
                continue
            if len(chain) > MAX_INCLUDE_DEPTH:
                raise refusal(place, f"includes nest deeper than the limit of {MAX_INCLUDE_DEPTH}")
            if len(self._seen) >= MAX_FILES:
                raise refusal(place, f"the site has more files than the limit of {MAX_FILES}")
            root = self._merged(root, self.read(included, place, chain))
        return root

    def _tree(self, path: Path, named_at: Place | None) -> Section:
        start = Place(str(path), 1)
        data = read_bytes(path, named_at)
        self._size += len(data)
        if self._size > MAX_TOTAL_SIZE:
            message = f"together the files exceed the limit of {MAX_TOTAL_SIZE >> 20} MiB"
            raise refusal(named_at or start, message)
        root = read_yaml(decode_text(data, str(path)), str(path), self._environ, self._report)
        if isinstance(root, Section):
            return root
        if root is None and named_at is not None:
            self._report.add(start, "the file is empty", is_note=True)
            return Section(start)
        if root is not BROKEN:
            fault = "is empty" if root is None else "must hold  key: value  lines"
            hint = "start with  lines:  and indent each line's name and settings under it"
            self._report.add(start, f"the file {fault}", hint)
        raise ConfigError(self._report.errors)

    def _included(self, root: Section, path: Path) -> Iterator[tuple[Path, Place]]:
        written = root.pop("include", Items())
        if isinstance(written, Items):
            entries = list(zip(written, written.places, strict=True))
        else:
            entries = [(written, root.place_of("include"))]
        for name, place in entries:
            if name is BROKEN:
                raise ConfigError(self._report.errors)
            if not isinstance(name, str) or not name or "\0" in name:
                raise refusal(place, "include takes a file name, or a list of file names")
            try:
                os.fsencode(name)  # an ASCII-only locale cannot spell every name
                files = _files_named(name, path)
            except (OSError, ValueError) as error:
                raise refusal(place, f"cannot look for {quoted(name)}: {error}") from None
            if not files:
                self._report.add(place, f"include: no file matches {quoted(name)}", is_note=True)
            yield from ((file, place) for file in files)

    def _merged(self, first: Section, second: Section) -> Section:
        """A copy, because through an anchor a section may stand in other places too."""
        merged = first.over(Section(first.place))
        for key, theirs in second.items():
            ours, here, there = first.get(key), first.place_of(key), second.place_of(key)
            if isinstance(ours, Section) and isinstance(theirs, Section):
                merged[key] = self._merged(ours, theirs)
            elif key not in first or _adds_nothing(ours, theirs):
                merged.put(key, theirs, there)
            elif not _adds_nothing(theirs, ours) and not _agree(key, ours, theirs, here, there):
                # Neither value is shown: they may be secret.
                message = f"{shown_key(key)} has a different value at {here.file}:{here.line}"
                self._report.add(there, message, "keep it in one file only")
        return merged


def _files_named(name: str, including: Path) -> list[Path]:
    """As in a shell, a glob passes over hidden files, such as the locks of editors."""
    pattern = Path(name)
    if not re.search(r"[*?\[]", name) or (including.parent / pattern).is_file():
        return [including.parent / pattern]
    found = (including.parent / pattern.anchor).glob(str(pattern.relative_to(pattern.anchor)))
    return [
        file
        for file in sorted(found)
        if not file.is_dir()
        and (pattern.name.startswith(".") or not file.name.startswith("."))
        and os.path.realpath(file) != os.path.realpath(including)
    ]


def _adds_nothing(value: Any, other: Any) -> bool:
    return value is BROKEN or (isinstance(value, Gap) and isinstance(other, Section | Gap))


def _agree(key: str, ours: Any, theirs: Any, here: Place, there: Place) -> bool:
    if _PATH_KEY.fullmatch(key) and isinstance(ours, str) and isinstance(theirs, str):
        folders = Path(here.file).parent, Path(there.file).parent
        return os.path.realpath(folders[0] / ours) == os.path.realpath(folders[1] / theirs)
    return bool(ours == theirs)
