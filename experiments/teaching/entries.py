"""The one row of the gradebook that each student on a roster gets."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import PurePosixPath

from casino_env import CasinoError
from casino_env.common.checks import shown
from experiments.teaching.exports import NO_ANSWERS, Upload
from experiments.teaching.handout import folded
from experiments.teaching.marking import Grade
from experiments.teaching.roster import Roster, Student

Attempt = tuple[Upload, Grade]


@dataclass(frozen=True)
class Entry(Grade):
    """A student's row. `late` is None where no time or no deadline is known."""

    name: str = ""
    status: str = "missing"  # Or "marked", "broken" or "wrong id".
    attempt: int | None = None  # The one that counted, from 1.
    attempts: int = 0
    handed_in: str | None = None
    late: bool | None = None
    on_time_score: float | None = None  # Of the last attempt that was marked and not late.


def entries(
    roster: Roster, marked: list[Attempt], others: Sequence[str], due: datetime | None
) -> tuple[list[Entry], list[str]]:
    """A row for each student, and the files of no student. `others` are the files with no answers."""
    marked = marked + [(Upload(PurePosixPath(name), error=NO_ANSWERS), Grade(name)) for name in others]
    named = [set() if one.is_anonymous else roster.named_by(one.instead or one.name) for one, _ in marked]
    served = {
        min(keys) for keys, (one, _) in zip(named, marked, strict=True) if len(keys) == 1 and one.has_answers
    }
    attempts, strangers = defaultdict(list), []
    for (upload, result), keys in zip(marked, named, strict=True):
        claimed = roster.with_id(result.student or upload.student)
        if not keys and upload.owner and upload.system != "Gradescope" and not upload.is_anonymous:
            result = replace(
                result, warning=f"it is filed under {shown(upload.owner.name)}; check that it is hers"
            )
        # A file in a stranger's name must not displace the one that a student handed in herself.
        if len(owners := keys & claimed or keys or claimed - served) == 1:
            attempts[min(owners)].append((upload, result))
        else:
            strangers.append(str(upload.name))
    if all(upload.is_stand_in for own in attempts.values() for upload, _ in own):
        raise CasinoError(
            f"no answer file belongs to a student such as {shown(next(iter(roster.students), ''))}, and "
            f"{roster.assumptions['roster']}; check the roster, or choose with --column student=HEADING"
        )
    return [_entry(roster, student, attempts[key], due) for key, student in roster.students.items()], sorted(
        strangers
    )


def _entry(roster: Roster, student: Student, uploads: list[Attempt], due: datetime | None) -> Entry:
    """The last attempt that can be marked and is not blank counts, or else the last one."""
    attempts = [(upload, result) for upload, result in uploads if not upload.is_stand_in]
    files = [upload.instead or upload.name for upload, _ in uploads if upload.instead or not upload.owner]
    if not attempts and (files := [file for file in files if file.suffix]):
        error = f"{files[0].name} holds no answers; submit the submission.json that starter.py writes"
        return Entry(str(files[0]), student.id, error=error, name=student.name, status="broken")
    if not attempts:
        return Entry("", student.id, error="nothing was handed in", name=student.name)
    attempts.sort(key=lambda attempt: (attempt[0].is_marked_late, attempt[0].time or datetime.min))
    rows = [_attempt(roster, student, upload, result, due) for upload, result in attempts]
    marked = [at for at, row in enumerate(rows) if row.status == "marked"]
    counted = ([len(rows) - 1, *marked, *(at for at in marked if attempts[at][0].answers)])[-1]
    on_time = [rows[at].score for at in marked if rows[at].late is False]
    warnings = [rows[counted].warning]
    if counted < len(rows) - 1:
        warnings.append(f"a later attempt did not count: {rows[-1].error or 'it is blank'}")
    if (best := max(row.score for row in rows)) > rows[counted].score:
        warnings.append(f"an earlier attempt had {best:g} points")
    if len({upload.owner for upload, _ in attempts if upload.is_from_course_system}) > 1:
        warnings.append("several uploaders used this student id; check whose file counted")
    return replace(
        rows[counted],
        attempt=counted + 1,
        attempts=len(rows),
        on_time_score=on_time[-1] if on_time else None,
        warning="; ".join(filter(None, warnings)) or None,
    )


def _attempt(roster: Roster, student: Student, upload: Upload, result: Grade, due: datetime | None) -> Entry:
    status, late = "broken" if result.error else "marked", _is_late(upload, student.due, due)
    if result.student and folded(student.id) not in roster.with_id(result.student):
        cause = f"{upload.name} is in this student's name, but gives the id {shown(result.student)}"
        status = "wrong id"
        result = replace(result, tests=(), error=f"{cause}; ask for a file with her own id")
    handed_in = upload.time.isoformat(" ", "seconds") if upload.time and upload.system != "Moodle" else None
    row = vars(replace(result, student=student.id))
    return Entry(**row, name=student.name, status=status, handed_in=handed_in, late=late)


def _is_late(upload: Upload, own_due: datetime | None, due: datetime | None) -> bool | None:
    """Canvas goes by its own deadline. Its files and Moodle's carry the time of the download."""
    is_extended = own_due and own_due >= (due or own_due)
    if upload.system == "Canvas" and (not own_due or (is_extended and not upload.is_marked_late)):
        return upload.is_marked_late
    if not (deadline := own_due or due) or not upload.time:
        return None
    return (
        None if upload.time > deadline and upload.system in ("Canvas", "Moodle") else upload.time > deadline
    )
