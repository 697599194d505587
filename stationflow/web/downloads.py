"""Streamed answers. Only a few run at once, so that they starve nothing."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack
from threading import BoundedSemaphore

from starlette.responses import StreamingResponse
from starlette.types import Message, Receive, Scope, Send

BUSY = "Too many downloads are running; try again soon"

_WAIT_FOR_TURN_S, _STALLED_S = 5, 60


def take_turn(turns: BoundedSemaphore, ending: ExitStack) -> bool:
    """Waits a little for a turn, which `ending` then gives back."""
    if has_turn := turns.acquire(timeout=_WAIT_FOR_TURN_S):
        ending.callback(turns.release)
    return has_turn


class Download(StreamingResponse):
    """A streamed answer. It gives its turn back however it ends, also if the client stalls."""

    def __init__(self, body: Iterator[bytes], media_type: str, ending: ExitStack) -> None:
        super().__init__(body, media_type=media_type)
        self._ending = ending

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_in_time(message: Message) -> None:
            async with asyncio.timeout(_STALLED_S):
                await send(message)

        try:
            await super().__call__(scope, receive, send_in_time)
        finally:
            await asyncio.to_thread(self._ending.close)
