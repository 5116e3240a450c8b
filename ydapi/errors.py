from ydapi.views import Order
from ydproto.errors import describe


class Error(Exception):
    """The base of everything that ydapi raises."""


class ConfigError(Error):
    """The configuration file is missing or wrong."""


class ConnectionFailed(Error, ConnectionError):
    """No server took the first login in time."""


class Closed(Error):
    """The client is closed. A request that was under way may still take effect."""


class ServerRestarted(Error):
    """The server cannot continue this client's story. Connect again to load the day afresh."""


class Rejected(Error):
    """A definite no: the request had no effect, and never will have."""

    def __init__(self, what: str, error_no: int, order: Order | None = None) -> None:
        super().__init__(what, error_no, order)
        self.error_no = error_no
        self.order = order

    def __str__(self) -> str:
        return f"{self.args[0]}: {describe(self.error_no)}"


class LoginRefused(Rejected):
    pass
