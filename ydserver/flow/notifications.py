"""Each account's committed notifications: full pages in LMDB, and the last page in memory."""

import struct
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from mypy_extensions import mypyc_attr

from ydcluster.consensus.log import Log
from ydproto import wire

PAGE = 256
"""The number of notifications in a page."""

_KEY = struct.Struct(">II")  # account, page


@dataclass
@mypyc_attr(serializable=True)
class Pages:
    """Each account's number of full pages, and its notifications after them."""

    full_pages: defaultdict[int, int] = field(default_factory=lambda: defaultdict(int))
    last_page: defaultdict[int, list[bytes]] = field(default_factory=lambda: defaultdict(list))


class History:
    """The day's committed notifications, from which clients are served and resume."""

    def __init__(self, log: Log, read_page: Callable[[bytes], bytes], pages: Pages) -> None:
        self.pages = pages
        self._log = log
        self._read_page = read_page
        self._full_pages, self._last_page = pages.full_pages, pages.last_page

    def count(self, account: int) -> int:
        return self._full_pages[account] * PAGE + len(self._last_page[account])

    def take(
        self, notices: deque[tuple[int, int, bytes]], committed: int, accounts: set[int]
    ) -> int:
        """Move the committed notices here, and add to `accounts` those that have news.

        It stops where a day begins, and returns that record's sequence number; or else 0.
        """
        page_size = PAGE
        while notices and notices[0][0] <= committed:
            seq, account, frame = notices.popleft()
            if account < 0:  # the new day's pages take the place of the old
                self._full_pages.clear()
                self._last_page.clear()
                return seq
            accounts.add(account)
            frames = self._last_page[account]
            frames.append(frame)
            if len(frames) == page_size:
                self._log.keep_page(_KEY.pack(account, self._full_pages[account]), b"".join(frames))
                self._full_pages[account] += 1
                frames.clear()
        return 0

    def after(self, account: int, count: int) -> list[bytes]:
        """The notifications after the first `count`, as far as the end of their page."""
        page, skip = divmod(count, PAGE)
        if page == self._full_pages[account]:
            return self._last_page[account][skip:]
        return wire.take_frames(bytearray(self._full_page(account, page)))[skip:]

    def joined_after(self, account: int, count: int) -> tuple[bytes, int]:
        """Like `after`, but joined, and with their number. A whole page is not taken apart."""
        page, skip = divmod(count, PAGE)
        if not skip and page < self._full_pages[account]:
            return self._full_page(account, page), PAGE
        frames = self.after(account, count)
        return b"".join(frames), len(frames)

    def _full_page(self, account: int, page: int) -> bytes:
        key = _KEY.pack(account, page)
        return self._log.unwritten_page(key) or self._read_page(key)
