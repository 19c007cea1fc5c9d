"""An autograder for Gradescope, and who uploaded a submission, as Gradescope tells it."""

import io
import re
import shlex
import sys
import zipfile
from importlib import metadata
from pathlib import Path

from casino_env import CasinoError
from experiments.files.output import to_json, write_file
from experiments.files.text import parse_json, read_text
from experiments.teaching.handout import Source, course_key, student_key

METADATA = "submission_metadata.json"
PACKAGES = ("casino_env", "policies", "experiments")
NOT_NEEDED = "stable-baselines3"  # It brings torch, and grading trains nothing.
SETUP = """#!/usr/bin/env bash
# The image's own Python may be too old. uv finds or fetches the teacher's version.
set -euo pipefail
cd "$(dirname "$0")"
python3 -m pip install --quiet --target tools uv
tools/bin/uv venv --quiet --python {python} venv
tools/bin/uv pip install --quiet --no-cache --compile-bytecode --python venv -r requirements.txt

# Grading a right answer compiles the code now, and fails the build if something is amiss.
venv/bin/python library/casino.py grade sample.json {flags} --ignore-metadata
"""
RUN = """#!/usr/bin/env bash
# Gradescope copies this file from /autograder/source to /autograder.
root=$(cd "$(dirname "$0")" && pwd)
root=${{root%/source}}
cd "$root/source"
venv/bin/python library/casino.py grade "$root/submission/submission.json" {flags} --out "$root/results"

# A file that cannot be marked gets its results too.
test -f "$root/results/results.json"
"""
MAIN = 'from experiments.cli import main\n\nif __name__ == "__main__":\n    raise SystemExit(main())\n'


def write_bundle(path: Path, source: Source, course: str | None, partial_credit: bool) -> None:
    """Write the zip that Gradescope builds its autograder from. It holds this release of the library."""
    flags = [
        "--assignment=" + ("./assignment" if source.definition else source.name),
        f"--course={course or ''}",
        "--partial-credit" if partial_credit else "--no-partial-credit",
    ]
    answers = {one.key: one.model() for one in source.version("sample", course_key(course)).questions}
    sample = {"assignment": source.name, "student": "sample", "course": course, "answers": answers}
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    files: dict[str, str | bytes] = {
        "setup.sh": SETUP.format(python=python, flags=shlex.join(flags)),
        "run_autograder": RUN.format(flags=shlex.join(flags)),
        "requirements.txt": _pin_requirements(),
        "sample.json": to_json(sample),
        "library/casino.py": MAIN,
    }
    if source.definition:
        files |= {f"assignment/{name}": content for name, content in source.definition.read_files().items()}
    root = Path(__file__).parents[2]
    for package in PACKAGES:
        for file in sorted((root / package).rglob("*.*")):
            if file.is_file() and "__pycache__" not in file.parts:
                files[f"library/{file.relative_to(root).as_posix()}"] = file.read_bytes()

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.create_system = 3  # Unix, so that the mode counts.
            entry.external_attr = (0o100755 if name in ("setup.sh", "run_autograder") else 0o100644) << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    write_file(path, buffer.getvalue())


def _pin_requirements() -> str:
    """With the teacher's own versions, the autograder computes what she does."""
    required = [line for line in metadata.requires("casino-env") or () if "extra" not in line]
    names = [re.split(r"[<>=]", line)[0] for line in required]
    return "".join(f"{name}=={metadata.version(name)}\n" for name in names if name != NOT_NEEDED)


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
