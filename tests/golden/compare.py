"""Compare two recordings from record.py exactly.

    python tests/golden/compare.py BEFORE AFTER [CASE...]

Numeric and structural differences are failures, and the exit status is then 1. Changes in prose are
listed separately. Temporary paths, digests and progress bars are ignored.
"""

import argparse
import difflib
import re
import sys
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])  # the tests directory, as under pytest

import numpy as np
from golden.readers import read_arrays

NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
MIN_SENTENCE_SPACES = 4
MAX_EXCERPT_LENGTH = 60


@dataclass(frozen=True)
class Difference:
    file: str
    name: str
    description: str
    is_prose: bool = False


def is_prose_change(before, after):
    """Whether a sentence changed, or a label of several words was reworded and kept its numbers."""
    space_count = max(before.count(" "), after.count(" "))
    return space_count >= MIN_SENTENCE_SPACES or (space_count > 0 and NUMBER.findall(before) == NUMBER.findall(after))


def describe_text_change(before, after):
    """Quote the first run of words that differs."""
    before_words, after_words = before.split(), after.split()
    for operation, *bounds in difflib.SequenceMatcher(None, before_words, after_words).get_opcodes():
        if operation != "equal":
            removed, added = " ".join(before_words[slice(*bounds[:2])]), " ".join(after_words[slice(*bounds[2:])])
            note = "" if NUMBER.findall(before) == NUMBER.findall(after) else " (numbers differ)"
            return f"{removed[:MAX_EXCERPT_LENGTH]!r} -> {added[:MAX_EXCERPT_LENGTH]!r}{note}"
    return "whitespace"


def compare_arrays(file, name, before, after):
    if (before.shape, before.dtype) != (after.shape, after.dtype):
        yield Difference(file, name, f"{before.dtype}{list(before.shape)} -> {after.dtype}{list(after.shape)}")
    elif before.dtype == object:
        for pair in dict.fromkeys(zip(before.flat, after.flat, strict=True)):
            if pair[0] != pair[1]:
                yield Difference(file, name, describe_text_change(*pair), is_prose_change(*pair))
    elif (is_changed := (before != after) & ~(np.isnan(before) & np.isnan(after))).any():
        old_values, new_values = before[is_changed], after[is_changed]
        index = np.abs(old_values.astype(float) - new_values).argmax()
        largest_change = f"{old_values[index].item()!r} -> {new_values[index].item()!r}"
        yield Difference(file, name, f"{is_changed.sum()} of {before.size} values differ, at most {largest_change}")


def compare_files(file, before_path, after_path):
    if before_path.read_bytes() == after_path.read_bytes():
        return
    before, after = read_arrays(before_path), read_arrays(after_path)
    for name in before | after:
        if name in before and name in after:
            yield from compare_arrays(file, name, before[name], after[name])
        else:
            yield Difference(file, name, "removed" if name in before else "added")


def list_files(directory, cases):
    paths = (path.relative_to(directory) for path in directory.rglob("*") if path.is_file())
    return {path.as_posix() for path in paths if not cases or path.parts[0] in cases}


def compare_recordings(before_directory, after_directory, cases=()):
    """List the differences in the named cases, or in all cases if none is named."""
    before_files, after_files = list_files(before_directory, cases), list_files(after_directory, cases)
    differences = []
    for file in sorted(before_files | after_files):
        if file in before_files and file in after_files:
            differences += compare_files(file, before_directory / file, after_directory / file)
        else:
            differences.append(Difference(file, "<file>", "removed" if file in before_files else "added"))
    return differences


def print_failures(failures, max_per_file):
    for file, group in groupby(failures, lambda difference: difference.file):
        differences = list(group)
        print(f"FAIL {file}: {len(differences)} difference(s)")
        for difference in differences[:max_per_file]:
            print(f"    {difference.name}: {difference.description}")


def print_prose_changes(changes):
    """Print each distinct change once, since one message appears in many files."""
    files_by_description = {}
    for change in changes:
        files_by_description.setdefault(change.description, []).append(change.file)
    for description, files in files_by_description.items():
        print(f"prose {files[0]} ({len(files)} occurrence(s)): {description}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("before", type=Path, metavar="BEFORE")
    parser.add_argument("after", type=Path, metavar="AFTER")
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default: every case in either recording")
    parser.add_argument("--all", action="store_true", help="list every failure, not only the first 3 in each file")
    arguments = parser.parse_intermixed_args(argv)
    for directory in arguments.before, arguments.after:
        for path in [directory / case for case in arguments.cases] or [directory]:
            if not list_files(path, ()):
                parser.error(f"{path} contains no recorded files")
    differences = compare_recordings(arguments.before, arguments.after, arguments.cases)
    failures = [difference for difference in differences if not difference.is_prose]
    print_prose_changes(difference for difference in differences if difference.is_prose)
    print_failures(failures, None if arguments.all else 3)
    file_count = len(list_files(arguments.after, arguments.cases))
    print(f"{file_count} files: {len(failures)} failure(s), {len(differences) - len(failures)} prose change(s)")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
