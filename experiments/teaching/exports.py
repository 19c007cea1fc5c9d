"""Finding the submissions in what a course system exports. A zip is read in memory, and never unpacked."""

import io
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath

from casino_env import CasinoError
from casino_env.checks import blamed_on
from experiments.files.text import SMALL, to_text

MAX_FILES = 100_000
MAX_ARCHIVE = 2 * 10**9  # Bytes, packed or unpacked.
MAX_INNER_ARCHIVE = 20 * 10**6  # Of a zip that a student uploaded.
# What course systems, and we, put beside the answers.
COMPANIONS = re.compile(
    r"(.*(metadata|onlinetext|parameters|starter|handout).*|results|gradebook|grades|index|comments|timestamp"
    r"|readme|thumbs|desktop)\.\w+",
    re.IGNORECASE,
)
# The part of a name that says whose it is, for Moodle, Blackboard and Canvas.
OWNER = re.compile(r"(.+?)(?:_assignsubmission_|_attempt_|(?:_LATE)?_\d+_\d+_)")
NO_ANSWERS = "no answer file was found; submit the submission.json that starter.py writes"


@dataclass(frozen=True)
class Upload:
    """A file's text, or why there is none."""

    name: PurePosixPath
    text: str = ""
    error: str | None = None

    @property
    def has_answers(self) -> bool:
        """Whatever it is called, and even if it was cut short."""
        return bool(re.match(r"\s*\{", self.text) and re.search(r'"answers"\s*:', self.text))


def submissions_in(path: Path) -> list[Upload]:
    """Each answer file, and a stand-in for each student who has none."""
    if path.is_file() and path.suffix.lower() != ".zip":
        return [_upload(PurePosixPath(path.name), path.stat().st_size, path.read_bytes)]
    uploads = list(
        islice(_in_folder(path) if path.is_dir() else _in_archive(path, PurePosixPath()), MAX_FILES + 1)
    )
    if len(uploads) > MAX_FILES:
        raise CasinoError(
            f"{path} holds more than {MAX_FILES:,} files, which is the limit; grade it in parts"
        )
    uploads = [
        u for u in uploads if not any(part.startswith((".", "__")) and part != ".." for part in u.name.parts)
    ]
    answers = [upload for upload in uploads if upload.has_answers]
    return sorted([*answers, *_without_answers(uploads, answers)], key=lambda upload: upload.name)


def _without_answers(uploads: list[Upload], answers: list[Upload]) -> Iterator[Upload]:
    served = {_owner(folder) for upload in answers for folder in upload.name.parents}
    served |= {_owner(upload.name.with_suffix("")) for upload in answers}
    # A folder with several answer files is a class's, and there each other file may be another student's.
    counts = Counter(upload.name.parent for upload in answers)
    own = {
        u.name.parent for u in answers if counts[u.name.parent] == 1 and (u.name.parent.parts or _is_ours(u))
    }
    top = _common_folder(uploads)
    missing: dict[PurePosixPath, Upload] = {}
    for upload in uploads:
        name = upload.name
        if upload.has_answers or (not own.isdisjoint(name.parents) and not _is_in_a_class(name, own, top)):
            continue
        folders = [folder for folder in reversed(name.parents) if len(folder.parts) > len(top.parts)]
        owner = next((_owner(folder) for folder in folders if _owner(folder) not in served), None)
        if owner is None:
            owner = _owner(name.with_suffix("")) if name.name else name
            in_a_students_folder = folders and not counts[name.parent]
            is_companion = COMPANIONS.fullmatch(name.name) and not OWNER.match(name.name)
            if owner in served or in_a_students_folder or is_companion:
                continue
        is_attempt = name.suffix.lower() == ".json" and not COMPANIONS.fullmatch(name.name)
        if is_attempt:
            missing[owner] = upload
        else:
            missing.setdefault(
                owner, Upload(name if owner == name.with_suffix("") else owner, error=NO_ANSWERS)
            )
    yield from missing.values()


def _is_ours(upload: Upload) -> bool:
    return upload.name.name.lower().startswith("submission")


def _is_in_a_class(name: PurePosixPath, own: set[PurePosixPath], top: PurePosixPath) -> bool:
    """Beside a lone submission at the top, a subfolder may still be another student's."""
    return own.intersection(name.parents) == {top} and name.parent != top


def _owner(name: PurePosixPath) -> PurePosixPath:
    found = OWNER.match(name.name)
    return name.parent / found[1] if found else name


def _common_folder(uploads: list[Upload]) -> PurePosixPath:
    """The folder in which an export wraps everything."""
    folders = [upload.name.parent.parts for upload in uploads] or [()]
    first, last = min(folders), max(folders)
    shared = next(
        (at for at, pair in enumerate(zip(first, last, strict=False)) if pair[0] != pair[1]), len(first)
    )
    return PurePosixPath(*first[:shared])


def _in_folder(folder: Path) -> Iterator[Upload]:
    for file in folder.rglob("*"):
        name = PurePosixPath(file.relative_to(folder).as_posix())
        if file.is_file():
            yield from _opened(name, file.stat().st_size, file.read_bytes)
        elif file.is_dir() and not any(file.iterdir()):
            yield Upload(name / "nothing", error=NO_ANSWERS)


def _in_archive(file: Path | io.BytesIO, inside: PurePosixPath) -> Iterator[Upload]:
    limit = MAX_INNER_ARCHIVE if inside.parts else MAX_ARCHIVE
    shown = inside if inside.parts else file
    with blamed_on(f"opening {shown}", "download or pack it again"), zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        if len(entries) > MAX_FILES or sum(entry.file_size for entry in entries) > limit:
            raise CasinoError(
                f"{shown} holds more than {MAX_FILES:,} files or {limit // 10**6:,} MB, which is the limit; "
                "pack less into it"
            )
        names = [inside / entry.filename.replace("\\", "/").lstrip("/") for entry in entries]
        filled = {folder for name in names for folder in name.parents}
        for name, entry in zip(names, entries, strict=True):
            read = partial(archive.read, entry)
            if entry.is_dir():
                yield from [] if name in filled else [Upload(name / "nothing", error=NO_ANSWERS)]
            else:
                yield from (
                    [_upload(name, entry.file_size, read)]
                    if inside.parts
                    else _opened(name, entry.file_size, read)
                )


def _opened(name: PurePosixPath, size: int, read: Callable[[], bytes]) -> list[Upload]:
    """The file or, if a student uploaded a zip, those in it."""
    if name.suffix.lower() == ".zip" and size <= MAX_INNER_ARCHIVE:
        try:
            with blamed_on(f"reading {name}", "upload it again"):
                return list(_in_archive(io.BytesIO(read()), name)) or [Upload(name, error=NO_ANSWERS)]
        except CasinoError as error:
            return [Upload(name, error=str(error))]
    return [_upload(name, size, read)]


def _upload(name: PurePosixPath, size: int, read: Callable[[], bytes]) -> Upload:
    if size > SMALL:
        return Upload(name, error=f"{name} is larger than the limit of 1 MB; use a smaller file")
    try:
        with blamed_on(f"reading {name}", "upload it again"):
            upload = Upload(name, to_text(read(), Path(name)))
    except CasinoError as error:
        return Upload(name, error=str(error))
    # Only what may be graded is kept in memory.
    return upload if upload.has_answers else replace(upload, text=upload.text[:10_000])
