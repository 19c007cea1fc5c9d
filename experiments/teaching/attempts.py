"""Whose each file is, and which of a student's attempts counts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import PurePosixPath

from casino_env import CasinoError
from casino_env.common.checks import shown
from experiments.teaching.deadlines import is_late
from experiments.teaching.exports import NO_ANSWERS, Upload
from experiments.teaching.handout import folded
from experiments.teaching.marking import MARKED, MISSING, WRONG_ID, Grade
from experiments.teaching.roster import Roster, Student

Attempt = tuple[Upload, Grade]


@dataclass(frozen=True)
class Entry(Grade):
    """A student's row. `late` is None where no time or no deadline is known."""

    name: str = ""
    id_in_file: str | None = None  # It decided her numbers.
    attempt: int | None = None  # The one that counted, from 1.
    attempts: int = 0
    handed_in: str | None = None
    late: bool | None = None
    on_time_score: float | None = None  # Of the last attempt that was marked and not late.


def check_owners(marked: Sequence[Attempt]) -> list[Grade]:
    """Return the grades of a class with no roster, with no marks for a file that may be a classmate's."""
    places = defaultdict(list)
    for upload, result in marked:
        if result.student:
            places[folded(result.student), result.assignment].append(upload.place)
    grades = []
    for upload, result in marked:
        key = folded(result.student or "")
        files = places[key, result.assignment]
        rivals = {*files}
        if key and upload.named_id and folded(upload.named_id) != key:
            cause = f"it is filed under {shown(upload.named_id)}, but gives the id {shown(key)}"
            result = result.refuse(WRONG_ID, f"{cause}; ask for a file with her own id")
        elif len(rivals) > 1 and not upload.bears(key):
            cause = f"{len(rivals)} uploaders give the id {shown(key)}, and this one may not be that student"
            result = result.refuse(WRONG_ID, f"{cause}; add --roster, which tells whose each file is")
        elif len(files) > 1:
            warning = "another file has this student id"
            if upload.owner and len(rivals) == 1:
                warning = "this student handed in several files"
            result = replace(result, warning=_join([warning, result.warning]))
        grades.append(result)
    return grades


def entries(
    roster: Roster, marked: list[Attempt], others: Sequence[str], due: datetime | None
) -> tuple[list[Entry], list[str]]:
    """Return a row for each student, and the files of no student. `others` are the files with no answers."""
    stand_ins = [(Upload(PurePosixPath(name), error=NO_ANSWERS), Grade(name)) for name in others]
    marked = marked + stand_ins
    named = [set() if one.is_anonymous else roster.named_by(one.instead or one.name) for one, _ in marked]
    served = {
        min(keys) for keys, (one, _) in zip(named, marked, strict=True) if len(keys) == 1 and one.has_answers
    }
    # A student's files, by who may have sent them. Those in her own name come under None.
    files: dict[str, dict[PurePosixPath | None, list[Attempt]]] = defaultdict(lambda: defaultdict(list))
    strangers = []
    for (upload, result), keys in zip(marked, named, strict=True):
        claimed = roster.with_id(result.student or upload.student)
        if not keys and upload.owner and upload.system != "Gradescope" and not upload.is_anonymous:
            warning = f"it is filed under {shown(upload.owner.name)}; check that it is hers"
            result = replace(result, warning=warning)
        # A file in a stranger's name must not displace the one that a student handed in herself.
        owners = keys & claimed or keys or claimed - served
        if len(owners) != 1:
            strangers.append(str(upload.name))
        elif len(keys) == 1:
            files[min(owners)][None].append((upload, result))
        else:
            files[min(owners)][upload.owner or upload.name].append((upload, result))
    if all(upload.is_stand_in for own in files.values() for sent in own.values() for upload, _ in sent):
        raise CasinoError(
            f"no answer file belongs to a student such as {shown(next(iter(roster.students)))}, and "
            f"{roster.assumptions['roster']}; check the roster, or choose with --column student=HEADING"
        )

    rows = []
    for key, student in roster.students.items():
        own = [_entry(roster, student, sent, due) for sent in files[key].values()]
        rows.append(_best_of(own, student))
    return rows, sorted(strangers)


def _best_of(rows: list[Entry], student: Student) -> Entry:
    """Anybody can write her id into a file. So a file that is not in her name cannot lower her marks."""
    if not rows:
        return Entry("", student.id, error="nothing was handed in", status=MISSING, name=student.name)
    best = max(rows, key=lambda row: (row.score, row.status == MARKED, row.attempts, not row.late))
    if sum(row.attempts > 0 for row in rows) < 2:
        return best
    warning = "several files that are not in her name give her id, and the best counted; check whose it is"
    on_time = [row.on_time_score for row in rows if row.on_time_score is not None]
    return replace(best, warning=_join([best.warning, warning]), on_time_score=max(on_time, default=None))


def _entry(roster: Roster, student: Student, uploads: list[Attempt], due: datetime | None) -> Entry:
    """The last attempt that can be marked and is not blank counts, or else the last one."""
    attempts = [(upload, result) for upload, result in uploads if not upload.is_stand_in]
    if not attempts:
        names = [upload.instead or upload.name for upload, _ in uploads if upload.instead or not upload.owner]
        files = [name for name in names if name.suffix]
        if not files:
            return _best_of([], student)
        error = f"{files[0].name} holds no answers; submit the submission.json that starter.py writes"
        return Entry(str(files[0]), student.id, error=error, name=student.name)

    attempts.sort(key=lambda attempt: (attempt[0].is_marked_late, attempt[0].time or datetime.min))
    rows = [_attempt(roster, student, upload, result, due) for upload, result in attempts]
    marked = [at for at, row in enumerate(rows) if row.status == MARKED]
    filled_in = [at for at in marked if rows[at].score or attempts[at][0].answers]
    counted = (filled_in or marked or [len(rows) - 1])[-1]
    on_time = [at for at in marked if rows[at].late is False]
    on_time = [at for at in on_time if at in filled_in] or on_time
    warnings = [rows[counted].warning]
    if counted < len(rows) - 1:
        warnings.append(f"a later attempt did not count: {rows[-1].error or 'it is blank'}")
    best = max(row.score for row in rows)
    if best > rows[counted].score:
        warnings.append(f"an earlier attempt had {best:g} points")
    return replace(
        rows[counted],
        attempt=counted + 1,
        attempts=len(rows),
        on_time_score=rows[on_time[-1]].score if on_time else None,
        warning=_join(warnings),
    )


def _attempt(roster: Roster, student: Student, upload: Upload, result: Grade, due: datetime | None) -> Entry:
    if result.student and folded(student.id) not in roster.with_id(result.student):
        cause = f"{upload.name} is in this student's name, but gives the id {shown(result.student)}"
        result = result.refuse(WRONG_ID, f"{cause}; ask for a file with her own id")
    handed_in = None
    if upload.time and not upload.has_download_time:
        handed_in = upload.time.isoformat(" ", "seconds")
    return Entry(
        **vars(replace(result, student=student.id)),
        name=student.name,
        id_in_file=result.student,
        handed_in=handed_in,
        late=is_late(upload, student.due, due),
    )


def _join(warnings: Sequence[str | None]) -> str | None:
    return "; ".join(filter(None, warnings)) or None
