"""Sends the conversation's requests during one login, by the way that TradingProtocol names."""

import asyncio
import ssl
from collections.abc import Callable

from ydapi.conversation import Conversation
from ydapi.events import Connection
from ydapi.express import Udp, Xtcp
from ydapi.line import Line
from ydapi.log import Log
from ydapi.outbox import RESEND_MS
from ydapi.settings import Config, Site
from ydproto.clock import now
from ydproto.generated.client_pb2 import LoginReply

_CHECK_SECONDS = RESEND_MS / 2000


class Sender:
    def __init__(
        self,
        line: Line,
        talk: Conversation,
        config: Config,
        tls: ssl.SSLContext | None,
        log: Log,
        on_news: Callable[[], None],
    ) -> None:
        self._line, self._talk, self._log = line, talk, log
        self._on_news = on_news
        self._protocol = config.protocol
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._is_up: bool | None = None
        self._is_stopped = False
        ip = (line.transport.get_extra_info("peername") or line.site)[0]
        self.udp_address, self.xtcp_address = _addresses(ip, line.site, talk.login, config)
        self.express: Udp | Xtcp | None = None
        if self._protocol == "UDP" and self.udp_address:
            self.express = Udp(self.udp_address, self._on_change)
        elif self._protocol == "XTCP" and self.xtcp_address:
            site = Site(line.site.host, self.xtcp_address.port)
            self.express = Xtcp(site, ip, tls, talk.login.session_key, self._on_change)
        elif self._protocol != "TCP":
            self._on_change(False, f"{line.site} has it off")
        self.task = asyncio.create_task(self.express.run()) if self.express else None

    @property
    def is_opening(self) -> bool:
        """UDP's socket takes a turn or two of the loop, which a first order need not miss."""
        return self._protocol == "UDP" and self._is_up is None

    def flush(self) -> None:
        outbox = self._talk.outbox
        if not outbox.has_unsent:
            return
        if self.express and self.express.is_up and (frames := outbox.take_express(now())):
            self.express.send(frames)
            self._check_later()
        else:
            self._line.write(outbox.take_all(now()))

    def flush_by_tcp(self) -> None:
        self._line.write(self._talk.take_output(now()))

    def stop(self) -> None:
        self._is_stopped = True
        if self._timer:
            self._timer.cancel()
        if self.task:
            self.task.cancel()
        if self._is_up:
            self._tell(Connection.XTCP_DISCONNECTED, "the login connection has ended")

    def _tell(self, kind: Connection, words: str) -> None:
        if self._protocol == "XTCP":
            self._talk.tell(kind, words)

    def _check_later(self) -> None:
        if self._timer is None and self._talk.outbox.has_unsafe:
            self._timer = self._loop.call_later(_CHECK_SECONDS, self._resend_overdue)

    def _resend_overdue(self) -> None:
        self._timer = None
        self._line.write(self._talk.outbox.take_overdue(now()))
        self._check_later()

    def _on_change(self, is_up: bool, words: str) -> None:
        if is_up == self._is_up or self._is_stopped:
            return
        was_up, self._is_up = self._is_up, is_up
        self._on_news()
        if is_up:
            self._tell(Connection.XTCP_CONNECTED, words)
            return
        self._log.warning(f"orders go by TCP and not by {self._protocol}: {words}")
        if was_up:
            self._tell(Connection.XTCP_DISCONNECTED, words)
        self.flush_by_tcp()


def _addresses(
    ip: str, site: Site, login: LoginReply, config: Config
) -> tuple[Site | None, Site | None]:
    udp = login.udp_port and (config.udp_ports.get(site) or login.udp_port)
    xtcp = login.xtcp_port and (config.xtcp_ports.get(site) or login.xtcp_port)
    return Site(ip, udp) if 0 < udp < 2**16 else None, Site(ip, xtcp) if 0 < xtcp < 2**16 else None
