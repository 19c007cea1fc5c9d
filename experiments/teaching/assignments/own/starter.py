"""Run this file to write submission.json."""

import json
from pathlib import Path

HERE = Path(__file__).parent
PARAMETERS = json.loads((HERE / "parameters.json").read_text(encoding="utf-8"))
DRAWN = PARAMETERS["drawn"]  # Your own numbers, as the handout gives them.


def answers() -> dict[str, object]:
    """Put each answer in the place of its None."""
    return {
        "question": None,
    }


def main() -> None:
    keys = ("format_version", "assignment", "student", "course", "partial_credit")
    header = {key: PARAMETERS[key] for key in keys if key in PARAMETERS}
    submission = header | {"answers": answers()}
    (HERE / "submission.json").write_text(json.dumps(submission, indent=1, default=float))
    print("Wrote submission.json. Check it with: casino grade submission.json --assignment .")


if __name__ == "__main__":
    main()
