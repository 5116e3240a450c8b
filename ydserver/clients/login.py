"""The rules of logging in and resuming."""

import hashlib
import hmac
import ipaddress
import zlib

from ydproto.errors import ErrorNo
from ydproto.generated.client_pb2 import Login, Resume
from ydproto.generated.day_pb2 import Account
from ydproto.generated.flow_pb2 import ClientJoined, Record
from ydserver.history import History
from ydserver.trading.state import Day

MAX_CLIENTS_A_DAY = 65_535
"""For each account: a client's number has 16 bits in a notification."""

_MAX_APP_ID = 64


def refusal(day: Day, account: int | None, login: Login, host: str) -> int:
    """What can be told without the password."""
    auth_code_hash = hashlib.sha256(login.auth_code.encode()).digest()
    if day.apps and not hmac.compare_digest(day.apps.get(login.app_id, b""), auth_code_hash):
        return ErrorNo.INVALID_CLIENT_APP
    if account is None:
        return ErrorNo.INVALID_USERNAME
    return (
        0 if may_come_from(day.traders[account].ledger.account, host) else ErrorNo.INVALID_ADDRESS
    )


def may_come_from(account: Account, host: str) -> bool:
    if not (account.addresses or account.is_admin):
        return True
    try:
        address = ipaddress.ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        networks = [ipaddress.ip_network(each, strict=False) for each in account.addresses]
    except ValueError:
        return False
    return any(address in network for network in networks) if networks else address.is_loopback


def joined(day: Day, account: int, token: bytes, login: Login, host: str) -> Record:
    record = ClientJoined(
        account=account,
        client=len(day.traders[account].clients) + 1,
        token_hash=hashlib.sha256(token).digest(),
        app_id=login.app_id[:_MAX_APP_ID],
        address=host,
    )
    if login.HasField("cancel_after_ms"):
        record.cancel_after_ms = login.cancel_after_ms
    return Record(client_joined=record)


def history_lost(day: Day, history: History, account: int | None, resume: Resume) -> str | None:
    """Why this flow does not continue what the client has been told."""
    if resume.fingerprint != day.fingerprint:
        return "the server has another trading day, or other start-of-day data"
    client = None if account is None else day.traders[account].clients.get(resume.client)
    token_hash = hashlib.sha256(resume.token).digest()
    if account is None or client is None or not hmac.compare_digest(client.token_hash, token_hash):
        return "the server's flow does not hold this client's login"
    if resume.notifications > history.count(account):
        return "the server's flow has fewer notifications than this client was sent"
    if resume.notifications:
        last = history.after(account, resume.notifications - 1)[0]
        if zlib.crc32(last) != resume.last_checksum:
            return "the server's flow differs from what this client was sent"
    return None
