"""The rules of logging in and resuming, and the static data that a new client gets."""

import hashlib
import hmac
import zlib

from ydproto import wire
from ydproto.generated.client_pb2 import Resume, StaticData
from ydproto.generated.day_pb2 import Account
from ydproto.generated.flow_pb2 import ClientJoined, Record
from ydserver.history import History
from ydserver.trading.state import State

MAX_CLIENTS_A_DAY = 65_535
"""For each account: a client's number has 16 bits in a notification."""

_ROWS_A_FRAME = 100


def joined(state: State, account: int, token: bytes) -> Record:
    client = len(state.traders[account].clients) + 1
    token_hash = hashlib.sha256(token).digest()
    return Record(client_joined=ClientJoined(account=account, client=client, token_hash=token_hash))


def history_lost(state: State, history: History, account: int | None, resume: Resume) -> str | None:
    """Why this flow does not continue what the client has been told."""
    if resume.fingerprint != state.fingerprint:
        return "the server has another trading day, or other start-of-day data"
    client = None if account is None else state.traders[account].clients.get(resume.client)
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


def instrument_frames(state: State) -> bytes:
    return b"".join(
        _static(StaticData(instruments=state.instruments[start : start + _ROWS_A_FRAME]))
        for start in range(0, len(state.instruments), _ROWS_A_FRAME)
    )


def account_frames(state: State, ref: int) -> bytes:
    account, positions = state.traders[ref].account, state.traders[ref].pre_positions
    parts = [
        StaticData(positions=positions[start : start + _ROWS_A_FRAME])
        for start in range(0, len(positions), _ROWS_A_FRAME)
    ]
    parts.append(StaticData(account=Account(ref=ref, id=account.id, balance=account.balance)))
    return b"".join(map(_static, parts))


def _static(part: StaticData) -> bytes:
    return wire.down(wire.Down.STATIC_DATA, part)
