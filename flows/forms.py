"""What people type into a flow's form."""

import os
import re
from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from hlsvi.compute.errors import UsageError
from hlsvi.flows.support import is_deployed
from hlsvi.tasks.settings import Settings, is_relative
from hlsvi.tasks.state.order import NAME_PATTERN

OrderName = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")]

_AN_ID = re.compile(r"\s*HLS(-VI)?\.\w+\.\w+(\.\w+){0,2}(\.v?\d+(\.\d+)?)?\s*", re.IGNORECASE)


def place(settings: Settings, typed: str) -> str:
    """A deployed run starts in a temporary folder, which no relative path can mean."""
    if not is_relative(typed) or not is_deployed():
        return typed
    if not settings.form_folder or not os.path.isdir(settings.form_folder):
        raise UsageError(f"write {typed!r} as a full path or an s3:// location")
    return os.path.join(settings.form_folder, typed.strip())


def lists(settings: Settings, typed: Sequence[str]) -> list[str]:
    """Each is a granule's ID, or where a list of them is."""
    if "-" in typed:
        raise UsageError("a flow has no standard input; give IDs, or a file or s3:// location")
    return [each if _AN_ID.fullmatch(each) else place(settings, each) for each in typed]


def split_lists(typed: str) -> list[str]:
    """One field for them all: a line or a comma each. IDs may have just a space between them."""
    parts = filter(None, map(str.strip, re.split(r"[\n,;]", typed)))
    return [
        word
        for part in parts
        for word in (part.split() if all(map(_AN_ID.fullmatch, part.split())) else [part])
    ]
