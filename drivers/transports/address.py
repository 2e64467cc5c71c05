"""The places that a config can name."""

import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

_DEFAULT_PORTS = {"ntrip": 2101, "ntrips": 443}
_HOST = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*))(?::(\d{1,5}))?")


@dataclass(frozen=True)
class Address:
    scheme: str  # "serial" for a device path
    host: str = ""
    port: int = 0
    path: str = ""  # the device, file or mount point
    user: str = ""
    password: str = field(default="", repr=False)

    def __str__(self) -> str:
        """Never with the password."""
        if not (self.host or self.path):
            return self.scheme  # the name of another sensor
        if self.scheme in ("serial", "file"):
            return self.path if self.scheme == "serial" else f"file:{self.path}"
        user, mount = (
            f"{quote(self.user)}@" if self.user else "",
            f"/{self.path}" if self.path else "",
        )
        return f"{self.scheme}://{user}{self.authority}{mount}"

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, schemes: tuple[str, ...]) -> Address:
    """Raises ValueError, whose message never repeats the text: it may hold a password."""
    text = text.strip()
    scheme, separator, rest = text.partition("://")
    scheme = scheme.lower()
    if text.startswith("file:"):
        scheme, rest = "file", text[5:].removeprefix("//")
    elif not separator:
        scheme, rest = "serial" if text.startswith(("/", ".")) else "", text
    if scheme not in schemes or not rest or not text.isprintable():
        forms = [{"serial": "/dev/...", "file": "file:PATH"}.get(s, f"{s}://...") for s in schemes]
        raise ValueError(f"must be one of {', '.join(forms)}")
    if scheme in ("serial", "file"):
        return Address(scheme, path=rest)
    login, _, rest = rest.rpartition("@")
    user, _, password = login.partition(":")
    authority, _, mount = rest.partition("/")
    found = _HOST.fullmatch(authority)
    port = int(found[3] or _DEFAULT_PORTS.get(scheme, 0)) if found else 0
    if found is None or not 0 < port < 65536:
        raise ValueError("needs host:port, with a port from 1 to 65535")
    if scheme in _DEFAULT_PORTS and not re.fullmatch(r"[!-~]{1,100}", mount):
        raise ValueError("needs a mount point without spaces, as in ntrip://user@host:2101/MOUNT")
    host = found[1] or found[2] or "127.0.0.1"
    return Address(scheme, host, port, mount, unquote(user), unquote(password))
