"""Which pages may talk to the explorer's server."""

import re

from bokeh.settings import settings

_LOOPBACK = re.compile(r"(?P<name>localhost|127\.0\.0\.1|\[::1\])(?P<port>:\d+)?")


def admit_host(host: str) -> None:
    """Let the page that was asked for under this Host header open its websocket, if that names the loopback.

    Bokeh knows only the port that it listens on, and a tunnel has another. Admitting every local port would
    admit the pages of other local servers too. They cannot get in this way, since a page cannot choose its Host.
    """
    if match := _LOOPBACK.fullmatch(host.lower()):
        origin = match["name"] + (match["port"] or ":80")
        settings.allowed_ws_origin.set_value(sorted({*settings.allowed_ws_origin(), origin}))
