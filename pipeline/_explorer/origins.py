"""Which pages may talk to the explorer's server."""

import re

from bokeh.server.server import Server
from bokeh.settings import settings

# At any port, since the near end of a tunnel has its own. Bokeh's `allow_websocket_origin` cannot say that.
_LOOPBACK = ["localhost:*", "127.0.0.1:*"]


def admit_loopback_alone(server: Server) -> None:
    """And whatever the user has named in BOKEH_ALLOW_WS_ORIGIN, for a proxy."""
    origins = [*_LOOPBACK, *settings.allowed_ws_origin()]
    settings.allowed_ws_origin.set_value(origins)
    # Tornado does not check an origin that equals the Host, as it does when a site points its own name at 127.0.0.1.
    names = (re.escape(origin.rsplit(":", 1)[0].lower()).replace(r"\*", ".*") for origin in origins)
    refusal = (".*", "tornado.web.ErrorHandler", {"status_code": 403})
    server._tornado.add_handlers(f"(?!(?:{'|'.join(names)})$).*", [refusal])
