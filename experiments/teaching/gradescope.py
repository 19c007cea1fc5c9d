"""Who uploaded a submission, as Gradescope tells its autograder."""

from pathlib import Path

from casino_env import CasinoError
from experiments.files.text import parse_json, read_text
from experiments.teaching.handout import student_key

METADATA = "submission_metadata.json"


def metadata_for(submission: Path) -> Path | None:
    """Gradescope puts it beside the folder of the uploads, where no student can write."""
    if submission.is_dir():
        folder = submission
    else:
        folder = submission.parent
    path = folder.resolve().parent / METADATA
    if path.is_file():
        return path
    return None


def uploader_ids(path: Path) -> list[str]:
    """For each group member: the student id, the email address with and without its domain, the name."""
    try:
        users = parse_json(read_text(path), path)["users"]
        emails = [user.get("email") or "" for user in users]
        ids = [user.get(key) for user in users for key in ("sid", "name")]
        ids += emails + [email.partition("@")[0] for email in emails]
    except (KeyError, TypeError, AttributeError):
        raise CasinoError(f"{path} lists no users; pass --ignore-metadata to grade without it") from None
    return list(dict.fromkeys(student_key(one) for one in ids if one and str(one).strip()))
