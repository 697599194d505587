"""Yes-or-no prompts."""

import select
import sys
from pathlib import Path

_TIMEOUT_S = 15


def ask(home: Path, question: str) -> bool:
    """Asks a yes-or-no question. A time-out counts as no, and only a typed no is remembered."""
    declined = home / "declined"
    if declined.exists() and question in declined.read_text(encoding="utf-8").splitlines():
        return False
    print(f"{question} [y/N, going on in {_TIMEOUT_S} s] ", end="", flush=True)
    answer = sys.stdin.readline() if select.select([sys.stdin], [], [], _TIMEOUT_S)[0] else ""
    if answer.strip().lower() in ("y", "yes"):
        return True
    if answer:
        with declined.open("a", encoding="utf-8") as file:
            file.write(f"{question}\n")
    print(f"To be asked again, delete {declined}" if answer else "")
    return False


def confirm(yes: bool) -> bool:
    """Asks whether to remove what has been listed, unless `yes` is given."""
    if not yes:
        print("Remove them? [y/N] ", end="", flush=True)
        yes = sys.stdin.readline().strip().lower() in ("y", "yes")
    if not yes:
        print("\nnothing was removed; answer yes, or give --yes")
    return yes
