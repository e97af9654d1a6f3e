"""Waiting on the event loop for work that other threads do."""

import asyncio
from concurrent.futures import Future
from functools import lru_cache
from typing import TypeVar

from pcn._node.mailbox import Mailbox

Result = TypeVar("Result")


_mailbox_of = lru_cache(maxsize=1)(Mailbox)


async def outcome_of(future: Future[Result]) -> Result:
    done, mailbox = asyncio.Event(), _mailbox_of(asyncio.get_running_loop())
    future.add_done_callback(lambda _: mailbox.post(done.set))
    await done.wait()
    return future.result()
