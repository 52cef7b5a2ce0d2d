"""Who may look, act and administer. Only the hash of a token is kept."""

import hashlib

from sda_daemon.control.persistent_state import Role, User
from sda_daemon.errors import InputError

MOST_USERS = 1000


def digest(token: str) -> str:
    """A token is long and random, so a plain hash will do."""
    return hashlib.sha256(ascii(token).encode()).hexdigest()


class Users:
    def __init__(self, users: tuple[User, ...]) -> None:
        self.all = users

    def with_token(self, token: str) -> User | None:
        offered = digest(token)
        return next((user for user in self.all if user.token_sha256 == offered), None)

    def named(self, name: str) -> User | None:
        return next((user for user in self.all if user.name.casefold() == name.casefold()), None)

    def add(self, name: str, role: Role, token_sha256: str, since: float) -> None:
        if self.named(name):
            raise InputError(f'there is a user "{name}" already; for a new token or role, remove that first')
        if len(self.all) >= MOST_USERS:
            raise InputError(f"there are {MOST_USERS} users already")
        self.all = (*self.all, User(name, role, token_sha256, since))

    def remove(self, name: str) -> None:
        if (user := self.named(name)) is None:
            raise InputError(f'there is no user "{name}"')
        self.all = tuple(each for each in self.all if each is not user)
