"""The URL of a source."""

from __future__ import annotations

from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from pp_se_adapters.errors import EstimationError

SCHEMES = ("tcp", "udp", "tcp+udp", "udp-listen")


class Address(NamedTuple):
    """Where a stream comes from. `data_port` is the local UDP port, or 0 for any."""

    url: str
    scheme: str
    host: str
    port: int
    idcode: int
    data_port: int
    wants_cfg3: bool


def parse_address(url: str) -> Address:
    """Read SCHEME://HOST:PORT/IDCODE?data_port=N&config=3."""

    def wrong(cause: str) -> EstimationError:
        return EstimationError(
            f"The source {url!r} {cause}. Write it as SCHEME://HOST:PORT/IDCODE, such as "
            f"tcp://127.0.0.1:4712/7. The schemes are {', '.join(SCHEMES)}."
        )

    def number(text: str, what: str, least: int = 1) -> int:
        if not (text.isdecimal() and len(text) <= 5 and least <= int(text) <= 0xFFFF):
            raise wrong(f"needs {what} from {least} to 65535")
        return int(text)

    try:
        parts = urlsplit(url if isinstance(url, str) else "")
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise wrong("is no URL") from None
    if parts.scheme not in SCHEMES:
        raise wrong("has no known scheme")
    if not parts.hostname or parts.username is not None:
        raise wrong("needs a host, and takes no user name")
    port = number(parts.netloc.rpartition(":")[2], "a port")
    idcode = number(parts.path.strip("/"), "the stream's IDCODE", 0)
    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    data_port = port if parts.scheme == "udp-listen" else 0
    if parts.scheme == "tcp+udp" or (parts.scheme == "udp" and "data_port" in options):
        data_port = number(options.pop("data_port", ""), "?data_port= with a local UDP port")
    config = options.pop("config", "2")
    if options or config not in ("2", "3"):
        raise wrong("takes only the options config=3 and, for UDP data, data_port=")
    return Address(url, parts.scheme, parts.hostname, port, idcode, data_port, config == "3")


def host_and_port(host: str, port: int) -> str:
    """Join them as in a URL."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
