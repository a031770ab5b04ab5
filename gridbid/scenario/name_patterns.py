"""Patterns of names, in which `*` stands for any text, and all else for itself."""

import re
from fnmatch import fnmatchcase


def matches(name: object, pattern: str) -> bool:
    return fnmatchcase(str(name), re.sub(r"[?[]", r"[\g<0>]", pattern))
