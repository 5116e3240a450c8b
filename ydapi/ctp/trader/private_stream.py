"""CTP's private stream: its numbers, where it starts, and the file that RESUME goes by."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Final
from urllib.parse import quote

from ydapi.ctp.abi import Fields
from ydapi.ctp.host import Program, RspInfo
from ydapi.log import Log
from ydproto.generated.client_pb2 import LoginReply

# CTP's THOST_TE_RESUME_TYPE.
RESTART: Final = 0
RESUME: Final = 1
QUICK: Final = 2
NONE: Final = 3
FROM_SEQ_NO: Final = 4


class PositionFile:
    """The file in the flow folder that names the last notification that the program was given.

    It is one line of fixed length, overwritten in place, as that costs only one system call.
    """

    def __init__(self, flow_path: str, account: str, login: LoginReply, log: Log) -> None:
        # As in CTP, the flow path is a prefix, and need not end in a slash.
        self._path = Path(f"{flow_path}ydctp-{quote(account, safe='')}.con")
        self._day = f"{login.trading_day}-{login.fingerprint[:4].hex()}"
        self._latest, self._log = login.notifications, log
        self._file: int | None = None
        self._written = -1

    def open(self) -> int:
        """Returns the position. That of another day, or of a damaged file, is 0."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o644)
            words = os.pread(self._file, 64, 0).decode("ascii", "replace").split()
        except OSError as error:
            self._give_up(error)
            return 0
        is_ours = len(words) == 2 and words[0] == self._day and words[1].isdigit()
        # A position beyond the server's last notification is of a history that was lost.
        return int(words[1]) if is_ours and int(words[1]) <= self._latest else 0

    def write(self, number: int) -> None:
        if self._file is not None and number != self._written:
            self._written = number
            try:
                os.pwrite(self._file, f"{self._day} {number}".ljust(63).encode() + b"\n", 0)
            except OSError as error:
                self._give_up(error)

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None

    def _give_up(self, error: OSError) -> None:
        self.close()
        self._log.warning(
            f"Cannot use {self._path}: {error.strerror}. RESUME will repeat reports; "
            "give CreateFtdcTraderApi a folder that can be written."
        )


class PrivateStream:
    """Numbers the day's reports from 1, and gives the program those that it has asked for.

    The reports follow from the account's notifications alone, so every session numbers them alike.
    """

    def __init__(self, program: Program, replayed: int, resumes_after: int) -> None:
        self.notification = 0
        """The number of the notification whose reports are being made."""
        self._program = program
        self._count = 0
        topic = program.private_topic or RESTART
        self._is_off = topic == NONE
        self._replayed = replayed
        self._after = {RESUME: resumes_after, QUICK: replayed}.get(topic, 0)
        self._first = program.private_seq_no if topic == FROM_SEQ_NO else 1

    def tell(self, name: str, row: Callable[[], Fields], error: RspInfo | None = None) -> None:
        self._count += 1
        is_new = self.notification > self._replayed
        is_wanted = is_new or (self.notification > self._after and self._count >= self._first)
        if is_wanted and not self._is_off:
            self._program.callback("OnRtnPrivateSeqNo", self._count)
            self._program.callback(name, row(), error=error)
