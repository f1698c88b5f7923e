"""Who may make a call, by the token that it carries."""

import base64
import hmac
from enum import IntEnum

from cachefolio.replica.config import Config


class Rights(IntEnum):
    NONE = 0
    READ = 1
    USE = 2
    ADMIN = 3


class Tokens:
    def __init__(self, config: Config) -> None:
        granted = {
            Rights.ADMIN: config.admin_token or config.token,
            Rights.USE: config.token,
            Rights.READ: config.read_token,
        }
        self._tokens = {rights: token.encode() for rights, token in granted.items() if token}
        self.are_needed = bool(self._tokens)

    def rights(self, authorization: bytes, takes_basic: bool) -> Rights:
        """With Basic credentials the token is the password, and any user name will do."""
        if not self.are_needed:
            return Rights.ADMIN
        scheme, _, offered = authorization.partition(b" ")
        if takes_basic and scheme.lower() == b"basic":
            try:
                offered = base64.b64decode(offered).partition(b":")[2]
            except ValueError:
                return Rights.NONE
        elif scheme.lower() != b"bearer":
            return Rights.NONE
        for rights, token in self._tokens.items():
            if hmac.compare_digest(offered.strip(), token):
                return rights
        return Rights.NONE
