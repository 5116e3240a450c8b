"""The latest promotions, gathered from the guards and kept through restarts.

Nothing depends on this file, so no trouble with it may stop the arbiter.
"""

import asyncio
import logging
from pathlib import Path
from typing import NoReturn

from google.protobuf import json_format

from ydcluster.monitoring.poller import StatusPoller
from ydcluster.monitoring.status import latest_promotions
from ydproto.generated.cluster_pb2 import HostReport, PromotionNote
from ydproto.text import read_text
from ydstorage.folder import write_durably

logger = logging.getLogger(__name__)

FILE = "promotions.json"

_YEAR_9999 = 253_370_764_800_000


class PromotionHistory:
    """The promotions that the arbiter has learnt of, oldest first."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE
        self.notes = self._load()

    def _load(self) -> list[PromotionNote]:
        try:
            kept = json_format.Parse(read_text(self._path), HostReport(), True)
        except FileNotFoundError:
            return []
        except (OSError, ValueError, json_format.ParseError) as error:
            logger.warning("cannot read %s, so the history starts afresh: %s", self._path, error)
            return []
        return [note for note in latest_promotions([kept]) if 0 <= note.wall_time < _YEAR_9999]

    async def follow(self, poller: StatusPoller) -> NoReturn:
        while True:
            await poller.promoted.wait()
            poller.promoted.clear()
            notes = latest_promotions([HostReport(promotions=self.notes), *poller.reports])
            if notes != self.notes:
                text = json_format.MessageToJson(HostReport(promotions=notes))
                try:
                    await asyncio.to_thread(write_durably, self._path, text.encode())
                except OSError as error:
                    logger.warning("cannot write %s: %s", self._path, error.strerror)
                # A copy, because a part of a report would keep the whole of it in memory.
                self.notes = list(HostReport(promotions=notes).promotions)
