"""Who may make which gRPC call. Every call passes here first."""

import inspect
import logging
import re
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import Any

import grpc

from ydcluster import certificates
from ydcluster.certificates import NODE, OPERATOR, Holder
from ydcluster.config import Config

logger = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]

NOBODY = Holder("caller", "without a certificate")

# By the start of a method's name. All others are for operators only.
_ROLES = {
    "/yd.Peer/": {NODE},
    "/yd.Control/Describe": {NODE, OPERATOR},
    "/yd.Host/Inspect": {NODE, OPERATOR},
    "/yd.Host/SummariseCopy": {NODE, OPERATOR},
    "/grpc.health.": {NODE, OPERATOR},
    "/grpc.reflection.": {NODE, OPERATOR},
}
_AGENT = re.compile(r"\Ayd-protocol/(\w{1,8}) ")
_KINDS = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")


def agent(protocol: str) -> str:
    """The user agent of a channel. It names the protocol, which thus goes with every call."""
    return f"yd-protocol/{protocol}"


def caller(context: Context) -> Holder:
    shown = list(context.auth_context().get("x509_pem_cert", ()))
    return certificates.holder(certificates.read(shown[0])[0]) if shown else NOBODY


class Gate(grpc.aio.ServerInterceptor):
    def __init__(self, config: Config, protocol: str) -> None:
        self._config = config
        self._protocol = protocol
        self._logged: deque[str] = deque(maxlen=64)

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], details: grpc.HandlerCallDetails
    ) -> Any:
        handler = await continuation(details)
        if handler is None:
            return None
        kind = next(kind for kind in _KINDS if getattr(handler, kind))
        behave = getattr(handler, kind)

        async def answer(request: Any, context: Context) -> Any:
            await self._admit(details.method, context)
            return await behave(request, context)

        async def answers(request: Any, context: Context) -> AsyncIterator[Any]:
            await self._admit(details.method, context)
            async for reply in behave(request, context):
                yield reply

        return getattr(grpc, f"{kind}_rpc_method_handler")(
            answers if inspect.isasyncgenfunction(behave) else answer,
            handler.request_deserializer,
            handler.response_serializer,
        )

    async def _admit(self, method: str, context: Context) -> None:
        holder = caller(context)
        if refusal := self._refusal(
            method, holder, dict(tuple(context.invocation_metadata() or ()))
        ):
            # A peer dials again many times a second, and an operator's every try is news.
            if refusal not in self._logged or not method.startswith("/yd.Peer/"):
                self._logged.append(refusal)
                logger.warning("refused %s from %s: %s", method, context.peer(), refusal)
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, refusal)

    def _refusal(self, method: str, holder: Holder, given: Mapping[str, object]) -> str:
        spoken = _AGENT.match(str(given.get("user-agent")))
        if spoken and spoken[1] != self._protocol:
            return (
                f"{holder} speaks protocol {spoken[1]} and the host called speaks "
                f"{self._protocol}; install releases of one protocol on both"
            )
        if not self._config.tls.grpc:
            return ""
        roles = next((r for start, r in _ROLES.items() if method.startswith(start)), {OPERATOR})
        if holder.role not in roles:
            return f"only {min(roles)}s may do that, and the certificate is that of {holder}"
        if holder.role == OPERATOR and holder.name in self._config.tls.barred_operators:
            return f"{holder} is in tls.barred_operators"
        if method.startswith("/yd.Peer/") and given.get("sender") != holder.name:
            return f"{holder} may not send as {str(given.get('sender'))[:32]!r}"
        return ""
