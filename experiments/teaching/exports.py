"""Finding the submissions in what a course system exports. A zip is read in memory, and never unpacked."""

import io
import json
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property, partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from casino_env import CasinoError
from casino_env.common.checks import blame
from experiments.files.text import SMALL, to_text

MAX_FILES = 100_000
MAX_ARCHIVE = 2 * 10**9  # Bytes, packed or unpacked.
MAX_INNER_ARCHIVE = 20 * 10**6  # Of a zip that a student uploaded.
# What course systems, and we, put beside the answers.
COMPANIONS = re.compile(
    r"(.*(metadata|onlinetext|parameters|starter|handout).*|results|gradebook|grades|index|comments|timestamp"
    r"|feedback|readme|thumbs|desktop)\.\w+",
    re.IGNORECASE,
)
# The part of a name that says whose it is, in each course system whose exports we know.
OWNERS = {
    "Moodle": re.compile(r"(.+?)_assignsubmission_"),
    "Blackboard": re.compile(r"(.+?)_attempt_"),
    # Names are not unique, but the first number is. Under anonymous grading, a code stands in its place.
    "Canvas": re.compile(
        r"(?:LATE_)?([^_]+?)(?:_LATE)?((?<=anon)_[^_]+|(?<=anon_LATE)_[^_]+|_\d+)_(?:LATE_)?\d+_"
    ),
    "Gradescope": re.compile(r"(submission_\d+)$"),
}
# The teacher's files beside the folders that were handed out.
ANSWER_KEY, RECORD, BUNDLE = "answer-key.csv", "class.json", "autograder.zip"
LONGEST_DOWNLOAD = timedelta(minutes=10)
BY_ID = "ids"
LAYOUTS = {
    BY_ID: "files or folders are named by their student's id",
    "": "the layout is unknown, so a student with no answer file has no row",
}
ATTEMPT_TIME = re.compile(r"_attempt_(\d{4})-(\d\d)-(\d\d)-(\d\d)-(\d\d)-(\d\d)")  # Blackboard's.
EMPTY = "(nothing)"  # Stands for the contents of an empty folder.
Owner = Callable[[PurePosixPath], PurePosixPath | None]
NO_ANSWERS = "no answer file was found; submit the submission.json that starter.py writes"


@dataclass(frozen=True)
class Upload:
    """A file's text, or why there is none."""

    name: PurePosixPath
    text: str = ""
    error: str | None = None
    time: datetime | None = None  # When it was handed in, as far as is known.
    owner: PurePosixPath | None = None  # The part of its name that says whose it is.
    system: str = ""  # The course system that named it, or BY_ID.
    instead: PurePosixPath | None = None  # Of a stand-in, a file that the student did hand in.
    has_download_time: bool = False  # Then it was handed in at its `time`, or before.

    @property
    def named_id(self) -> str | None:
        """The id under which it is filed."""
        if self.owner and self.system == BY_ID:
            return self.owner.name
        return None

    @property
    def place(self) -> PurePosixPath:
        """What tells its uploader from the others."""
        return self.owner or self.name.parent

    def bears(self, student: str) -> bool:
        """Tell whether the name of its place has this id in it."""
        return bool(re.search(rf"(?<![^\W_]){re.escape(student)}(?![^\W_])", str(self.place), re.IGNORECASE))

    @property
    def is_marked_late(self) -> bool:
        return self.system == "Canvas" and "LATE" in self._canvas_part.split("_")

    @property
    def is_anonymous(self) -> bool:
        return self.system == "Canvas" and "anon" in self._canvas_part.split("_")[:2]

    @property
    def _canvas_part(self) -> str:
        return next((found[0] for part in self.name.parts if (found := OWNERS["Canvas"].match(part))), "")

    @property
    def answers(self) -> str | None:
        """Those of a file that was marked, without what an untouched starter writes."""
        given = {key: one for key, one in json.loads(self.text)["answers"].items() if not _is_untouched(one)}
        if not given:
            return None
        return json.dumps(given, sort_keys=True)

    @property
    def is_stand_in(self) -> bool:
        """Whether it only shows that a student has a folder or other files."""
        return self.error == NO_ANSWERS

    @property
    def has_answers(self) -> bool:
        """Whatever it is called, and even if it was cut short."""
        return bool(re.match(r"\s*\{", self.text) and re.search(r'"answers"\s*:', self.text))

    @property
    def student(self) -> str | None:
        """The id that an answer file gives, even if it was cut short."""
        found = re.search(r'"student"\s*:\s*"?([^",}]*)', self.text)
        if not found:
            return None
        return str(self.header.get("student", found[1])).strip().casefold()

    @cached_property
    def header(self) -> dict[str, Any]:
        """What a valid answer file says beside its answers."""
        try:
            return json.loads(self.text) | {"answers": None}
        except (ValueError, TypeError, RecursionError):
            return {}

    @property
    def is_failed_attempt(self) -> bool:
        """A file that was meant to hold answers, or may, and cannot be read."""
        name = self.name.name.lower()
        return bool(re.search(r"submission[^_]*\.json", name) or (name.endswith(".zip") and self.error))


def _is_untouched(answer: Any) -> bool:
    """The starters answer with nothing, or with a table that is all 0, all 1 or all empty."""
    if isinstance(answer, list):
        return all(isinstance(row, dict) and row.get("stop_probability") == 1 for row in answer)
    if isinstance(answer, dict):
        entries = [*answer.values()]
        return len(entries) in (entries.count(0), entries.count(1), entries.count([]))
    return answer is None


class Export(NamedTuple):
    submissions: list[Upload]  # Each answer file, and a stand-in for each student who has none.
    unassigned: list[str]  # The files that belong to no known student.
    layout: str  # How students were told apart.


def submissions_in(path: Path) -> Export:
    if path.is_file() and path.suffix.lower() != ".zip":
        return Export([_upload(PurePosixPath(path.name), path.stat().st_size, path.read_bytes)], [], "")
    uploads = list(
        islice(_in_folder(path) if path.is_dir() else _in_archive(path, PurePosixPath()), MAX_FILES + 1)
    )
    if len(uploads) > MAX_FILES:
        raise CasinoError(
            f"{path} holds more than {MAX_FILES:,} files, which is the limit; grade it in parts"
        )
    return _sorted_by_student([upload for upload in uploads if not _is_no_upload(upload)])


def _is_no_upload(upload: Upload) -> bool:
    if upload.name.parts[0] in (ANSWER_KEY, RECORD, BUNDLE):
        return True
    return any(part.startswith((".", "__")) and part != ".." for part in upload.name.parts)


def _sorted_by_student(uploads: list[Upload]) -> Export:
    """A student without answers gets a row only where the layout shows that she is one."""
    answers = [upload for upload in uploads if upload.has_answers]
    system, owner_of = _layout(uploads, answers)
    served = {owner_of(upload.name) for upload in answers}
    counts = Counter(folder for upload in answers for folder in upload.name.parents)
    own_folders = {u.name.parent for u in answers if counts[u.name.parent] == 1 and u.name.parent.parts}
    missing: dict[PurePosixPath, Upload] = {}
    unassigned = []
    for upload in uploads:
        name, owner = upload.name, owner_of(upload.name)
        if upload.has_answers or (owner and owner in served) or not own_folders.isdisjoint(name.parents):
            continue
        if upload.is_failed_attempt or (owner and name.suffix.lower() == ".json" and not _is_companion(name)):
            missing[owner or name] = upload
        elif owner:
            missing.setdefault(owner, Upload(owner, error=NO_ANSWERS, instead=name))
        else:
            unassigned.append(str(name.parent) + "/" if name.name == EMPTY else str(name))
    rows = sorted([*answers, *missing.values()], key=lambda upload: upload.name)
    # Canvas and older versions of Moodle give every file the time of the download.
    times = [upload.time for upload in uploads if upload.time] or [datetime.min]
    is_one_time = max(times) - min(times) < LONGEST_DOWNLOAD
    has_download_time = system == "Canvas" or (system == "Moodle" and is_one_time)
    rows = [
        replace(upload, owner=owner_of(upload.name), system=system, has_download_time=has_download_time)
        for upload in rows
    ]
    layout = LAYOUTS.get(system, f"students are told apart by {system}'s file names")
    return Export(rows, sorted(unassigned), layout)


def _layout(uploads: list[Upload], answers: list[Upload]) -> tuple[str, Owner]:
    """Return how students are told apart, by the name of the system and as a function of a file's name."""
    samples = answers or uploads
    for system, pattern in OWNERS.items():
        owner_of = partial(_owner_by_pattern, pattern)
        if 2 * sum(owner_of(upload.name) is not None for upload in samples) > len(samples):
            return system, owner_of
    # Names that are the ids in the answer files show which part of a path is the student.
    matches = {
        (depth, upload.student)
        for upload in answers
        for depth, part in enumerate(upload.name.parts)
        if upload.student in (part.casefold(), PurePosixPath(part).stem.casefold())
    }
    for depth, count in Counter(depth for depth, _ in sorted(matches)).most_common(1):
        if 2 * count > len({upload.student for upload in answers}):
            return BY_ID, partial(_owner_at, depth)
    return "", lambda name: None


def _owner_by_pattern(pattern: re.Pattern[str], name: PurePosixPath) -> PurePosixPath | None:
    for depth, part in enumerate(name.parts):
        found = pattern.match(part)
        if found:
            return PurePosixPath(*name.parts[:depth], "".join(found.groups()))
    return None


def _owner_at(depth: int, name: PurePosixPath) -> PurePosixPath | None:
    if depth >= len(name.parts):
        return None
    owner = PurePosixPath(*name.parts[: depth + 1])
    if owner == name and _is_companion(name):
        return None
    if owner == name or owner.suffix.lower() == ".zip":
        return owner.with_suffix("")
    return owner


def _is_companion(name: PurePosixPath) -> bool:
    return bool(COMPANIONS.fullmatch(name.name))


def _in_folder(folder: Path) -> Iterator[Upload]:
    for file in folder.rglob("*"):
        name = PurePosixPath(file.relative_to(folder).as_posix())
        if file.is_file():
            changed = datetime.fromtimestamp(file.stat().st_mtime).timetuple()[:6]
            yield from _timed(_open_folder(name, file.stat().st_size, file.read_bytes), changed)
        elif file.is_dir() and not any(file.iterdir()):
            yield Upload(name / EMPTY, error=NO_ANSWERS)


def _in_archive(file: Path | io.BytesIO, inside: PurePosixPath) -> Iterator[Upload]:
    if inside.parts:
        limit = MAX_INNER_ARCHIVE
    else:
        limit = MAX_ARCHIVE
    shown = inside if inside.parts else file
    with blame(f"opening {shown}", "download or pack it again"), zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        if len(entries) > MAX_FILES or sum(entry.file_size for entry in entries) > limit:
            raise CasinoError(
                f"{shown} holds more than {MAX_FILES:,} files or {limit // 10**6:,} MB, which is the limit; "
                "unpack it into a folder, and grade again"
            )
        names = [inside / entry.filename.replace("\\", "/").lstrip("/") for entry in entries]
        filled = {folder for name in names for folder in name.parents}
        for name, entry in zip(names, entries, strict=True):
            read = partial(archive.read, entry)
            if entry.is_dir():
                yield from [] if name in filled else [Upload(name / EMPTY, error=NO_ANSWERS)]
            elif inside.parts:
                yield _upload(name, entry.file_size, read)
            else:
                yield from _timed(_open_folder(name, entry.file_size, read), entry.date_time)


def _timed(uploads: list[Upload], changed: tuple[Any, ...]) -> Iterator[Upload]:
    """With the time of the outermost file, since a student can set those inside her own zip."""
    for upload in uploads:
        written = ATTEMPT_TIME.search(str(upload.name))
        fields: Any = map(int, written.groups()) if written else changed
        try:
            yield replace(upload, time=datetime(*fields))
        except ValueError:
            yield upload


def _open_folder(name: PurePosixPath, size: int, read: Callable[[], bytes]) -> list[Upload]:
    """Return the file or, if a student uploaded a zip, those in it."""
    if name.suffix.lower() != ".zip":
        return [_upload(name, size, read)]
    if size > MAX_INNER_ARCHIVE:
        limit = MAX_INNER_ARCHIVE // 10**6
        cause = f"{name} was not opened, since it is larger than the limit of {limit} MB"
        return [Upload(name, error=f"{cause}; unpack it into a folder, and grade again")]
    try:
        with blame(f"reading {name}", "upload it again"):
            return list(_in_archive(io.BytesIO(read()), name)) or [Upload(name, error=NO_ANSWERS)]
    except CasinoError as error:
        return [Upload(name, error=str(error))]


def _upload(name: PurePosixPath, size: int, read: Callable[[], bytes]) -> Upload:
    if size > SMALL:
        return Upload(name, error=f"{name} is larger than the limit of 1 MB; use a smaller file")
    try:
        with blame(f"reading {name}", "upload it again"):
            upload = Upload(name, to_text(read(), Path(name)))
    except CasinoError as error:
        return Upload(name, error=str(error))
    # Only what may be graded is kept in memory.
    if upload.has_answers:
        return upload
    return replace(upload, text=upload.text[:10_000])
