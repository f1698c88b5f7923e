"""Telling the table or the JSON of a web server by its columns, and which of them holds what."""

import re
from collections.abc import Sequence

from cachefolio.lab.traces.columns import is_known, plain

# For each role, the names that servers, CDNs and log shippers use, the most exact first.
_NAMES = {
    "key": (
        "requesturi clientrequesturi url requesturl httprequestrequesturl urloriginal urlfull "
        "httpurl request requestline httprequest uri requestpath clientrequestpath "
        "xenvoyoriginpath xenvoyoriginalpath urlpath httppath httpuri path csuristem csuri"
    ),
    "method": (
        "method requestmethod httpmethod httprequestmethod clientrequestmethod "
        "httprequestrequestmethod csmethod verb request requestline httprequest"
    ),
    "status": (
        "status statuscode responsecode responsestatus httpstatus httpstatuscode downstreamstatus "
        "edgeresponsestatus httpresponsestatuscode httprequeststatus scstatus response code"
    ),
    "host": (
        "cshost httphost vhost virtualhost requesthost clientrequesthost authority "
        "requestauthority urldomain host xhostheader servername domain hostname"
    ),
    "query": "csuriquery querystring args query requestquery urlquery",
    "size": (
        "objectsize bodybytessent edgeresponsebodybytes downstreamcontentsize responsebodysize "
        "httpresponsebodybytes size bytessent sentbytes bytes responsesize responsebytes "
        "httprequestresponsesize edgeresponsebytes scbytes bytesread"
    ),
}
_VALUES = {
    "key": re.compile(r"([A-Z]+ )?(/|https?://)"),
    "method": re.compile(r"(?i)(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS|CONNECT|PURGE)( |$)"),
    "status": re.compile(r"[1-5]\d\d$"),
}
_ADDRESS = re.compile(r"[\d.]+$|[\da-f]*:[\da-f]*:")


def is_url(name: str) -> bool:
    return plain(name) in _NAMES["key"].split()


def is_other_key(name: str) -> bool:
    return plain(name) in ("key", "cachekey", "keys", "hashids")


def find(names: Sequence[str], sample: Sequence[Sequence[str]]) -> dict[str, int]:
    """Return the columns by role. Return none without a URL, and a method or a status."""
    positions = {plain(name): at for at, name in reversed(list(enumerate(names)))}
    has_client = any(is_known(name, "client") for name in names)

    def fits(role: str, name: str) -> bool:
        at = positions[name]
        values = [row[at] for row in sample if at < len(row) and row[at] not in ("", "-")]
        if role in _VALUES and sample:
            return sum(bool(_VALUES[role].match(value)) for value in values) > len(values) / 2
        if name in ("host", "hostname") and not has_client:
            # Many logs call the client that, and some of its clients would have only an address.
            return name == "host" and bool(values) and not any(map(_ADDRESS.match, values))
        return True

    found = {}
    for role, known in _NAMES.items():
        if name := next((n for n in known.split() if n in positions and fits(role, n)), None):
            found[role] = positions[name]
    return found if "key" in found and found.keys() & {"method", "status"} else {}
