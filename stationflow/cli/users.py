"""`users`: the people who may act from the status page."""

import sys
from getpass import getpass

from stationflow.core.errors import UserError
from stationflow.core.names import printable
from stationflow.settings.model import Settings
from stationflow.web.accounts.users import Users, hasher, require_name


def run(settings: Settings, action: str, name: str | None) -> None:
    users = Users(settings.web.users_path(settings.home))
    if (name is None) != (action == "list"):
        raise UserError("give `users add NAME`, `users remove NAME` or `users list`")
    if name is None:
        for each in (names := sorted(users.hashes())):
            print(printable(each))
        if not names:
            print(printable(f"there is no user in {users.path}"), file=sys.stderr)
    elif action == "remove":
        users.remove(name)
        print(printable(f"removed {name} from {users.path}; their sessions have ended"))
    else:
        require_name(name)
        hasher()  # A missing library is named before the password is typed.
        done = "added" if users.set_password(name, _password(name)) else "changed the password of"
        print(printable(f"{done} {name} in {users.path}"))


def _password(name: str) -> str:
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    try:
        password = getpass(f"Password for {name}: ")
        is_repeated = password == getpass("The same again: ")
    except EOFError:
        raise UserError("no password was given") from None
    if not is_repeated:
        raise UserError("the two passwords differ")
    return password
