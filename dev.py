"""Run the demo, the tests or the static checks, in a virtual environment made on first use."""

import argparse
import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if os.name == "nt" else "bin")

# Each task's extra, and its commands. Further arguments go to the last command.
TASKS = {
    "demo": ("", [["python", "examples/tanks.py"]]),
    "test": ("[test]", [["pytest", "-q", "-n", "auto"]]),
    "services": (
        "[test,browser,mqtt,opcua,prometheus,spark]",
        [["pytest", "-q", "-m", "services", "--services"]],
    ),
    "docs": ("[docs]", [["mkdocs", "build", "--strict"]]),
    "lint": (
        "[lint]",
        [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    ),
}


def install(extra: str) -> None:
    needs = (ROOT / "pyproject.toml").read_bytes() + extra.encode()
    stamp = VENV / f"installed-{hashlib.sha256(needs).hexdigest()[:12]}"
    if stamp.exists():
        return
    print(f"Installing into {VENV}", file=sys.stderr, flush=True)
    if not (VENV / "pyvenv.cfg").exists():
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    run(["python", "-m", "pip", "install", "--quiet", "--no-compile", "--editable", f".{extra}"])
    stamp.touch()


def run(command: list[str]) -> None:
    if status := subprocess.call([str(SCRIPTS / command[0]), *command[1:]], cwd=ROOT):
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    request = parser.parse_args()
    extra, (*first, last) = TASKS[request.task]
    install(extra)
    for command in [*first, last + request.arguments]:
        run(command)


if __name__ == "__main__":
    main()
