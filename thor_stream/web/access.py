"""Who may read the page, and who may change the store through it.

Any site that a user visits can make their browser call a server on loopback. So a request must name a host that we
answer to, which defeats DNS rebinding, and a change must not come from another origin.
"""

import hmac
import ipaddress
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import urlsplit

from thor_stream.errors import InputError

TOKEN_VARIABLE = "THOR_STREAM_WEB_TOKEN"
COOKIE = "thor_stream"
SIGN_IN = "/sign-in"
_SHORTEST_TOKEN = 12  # 72 bits, if they are random


class Refusal(NamedTuple):
    status: int
    reason: str


@dataclass(frozen=True)
class Access:
    host: str = "127.0.0.1"
    """The address to listen on."""
    token: str | None = field(default=None, repr=False)
    names: tuple[str, ...] = ()
    """Further names by which browsers reach the server, as through a proxy."""
    read_only: bool = False

    def __post_init__(self) -> None:
        way_out = f"Set {TOKEN_VARIABLE}, as to the output of `openssl rand -hex 16`."
        if self.token is None and not _is_loopback(self.host):
            raise InputError(f"Other machines can reach {self.host!r}, so the page needs a token. {way_out}")
        if self.token is not None and len(self.token) < _SHORTEST_TOKEN:
            raise InputError(f"The token has fewer than {_SHORTEST_TOKEN} characters. {way_out}")

    @property
    def cookie(self) -> str:
        """What a browser keeps in place of the token."""
        return hmac.new(_bytes(self.token or ""), b"signed in", "sha256").hexdigest()

    def is_token(self, text: str) -> bool:
        return self.token is not None and hmac.compare_digest(_bytes(text), _bytes(self.token))

    def refusal(self, method: str, path: str, headers: Mapping[str, str], cookie: str = "") -> Refusal | None:
        """`headers` has its names in lower case."""
        changes = method not in ("GET", "HEAD")
        if not self._answers_to(_host_name(headers.get("host", ""))):
            return Refusal(403, "The server does not answer to this host name. `web --allow-host NAME` adds one.")
        if changes and _is_from_elsewhere(headers):
            return Refusal(403, "Changes are refused from other origins.")
        if path == SIGN_IN or path.startswith("/static/"):
            return None
        if self.token is not None and not self._is_signed_in(headers.get("authorization", ""), cookie):
            return Refusal(401, "Give the server's token, in the header `Authorization: Bearer TOKEN`.")
        if changes and self.read_only:
            return Refusal(403, "The server was started with --read-only.")
        return None

    def _answers_to(self, name: str) -> bool:
        if name and (_is_loopback(name) or name in (_host_name(known) for known in (self.host, *self.names))):
            return True
        return not _is_loopback(self.host) and (_address(name) is not None or name == socket.gethostname().lower())

    def _is_signed_in(self, authorization: str, cookie: str) -> bool:
        scheme, _, token = authorization.partition(" ")
        has_token = scheme.lower() == "bearer" and self.is_token(token)
        return has_token or hmac.compare_digest(_bytes(cookie), _bytes(self.cookie))


def _is_from_elsewhere(headers: Mapping[str, str]) -> bool:
    """Browsers send one or both of these headers with a change. Other programs send neither."""
    origin, host = headers.get("origin"), headers["host"].lower()
    is_own = origin is None or origin.lower() in (f"http://{host}", f"https://{host}")
    return not is_own or headers.get("sec-fetch-site", "same-origin") != "same-origin"


def _host_name(header: str) -> str:
    try:
        return "" if "@" in header else urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return name == "localhost" or (address is not None and address.is_loopback)


def _bytes(text: str) -> bytes:
    return text.encode(errors="replace")
