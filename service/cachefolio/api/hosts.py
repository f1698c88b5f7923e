"""Keeping web pages out of a service that has no token.

In DNS rebinding, a page's author points the page's own name at the service's address, and the
browser then lets the page call the service. Such a call has the author's name in `Host`.

Programs send all sorts of names too, as do the proxies before them, and none of them can be rebound
by a stranger. So a call is refused only if a browser sent it, and to a name that a stranger could
own. `X-Forwarded-For` and the like excuse nothing, since a page can add them.

A browser may use an IP address, the machine's name, a name without a dot, or one of
`_PRIVATE_NAMES`. The check spares calls through a TLS proxy that sets `X-Forwarded-Proto`, and
programs that send no browser's `Origin`, `Accept-Language` or `User-Agent`.
"""

import ipaddress
import re
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

_PRIVATE_NAMES = ("*.localhost", "*.local", "*.internal", "*.home.arpa", "*.svc")
"""Nobody can register these on the internet, nor a name without a dot."""


class Hosts:
    def __init__(self, allowed: Iterable[str]) -> None:
        self._patterns = (*_PRIVATE_NAMES, *(name.lower().rstrip(".") for name in allowed))

    def refused(self, headers: Mapping[bytes, bytes]) -> str | None:
        """Return the name that was called, if the call may come from a stranger's page."""
        if not _is_from_browser(headers) or _is_over_tls(headers):
            return None
        host = headers.get(b"host", b"").decode("latin-1")
        name = re.sub(r":\d*\Z", "", host).lower().rstrip(".")
        if "." not in name or _is_address(name):
            return None
        return None if any(fnmatchcase(name, each) for each in self._patterns) else name


def _is_from_browser(headers: Mapping[bytes, bytes]) -> bool:
    if b"origin" in headers or b"sec-fetch-site" in headers:
        return True
    # A plain GET has neither. Some browsers let a page change its User-Agent, but none lets it
    # remove Accept-Language. Node's fetch sends that too, with a header that no page can add.
    if b"accept-language" in headers and b"sec-fetch-mode" not in headers:
        return True
    agent = headers.get(b"user-agent", b"")
    return agent.startswith(b"Mozilla/") and b"PowerShell/" not in agent


def _is_over_tls(headers: Mapping[bytes, bytes]) -> bool:
    """The browser has then checked a proxy's certificate for the name, which a rebound one fails.

    A page could add the first header, but browsers send the second only over TLS or to localhost.
    """
    return headers.get(b"x-forwarded-proto") == b"https" and b"sec-fetch-site" in headers


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return False
    return True
