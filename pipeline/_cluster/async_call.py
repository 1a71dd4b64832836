"""Asks a Dask client for something without waiting, since one bad worker can hold up an answer for ever."""

import asyncio
import inspect
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from distributed import Client


def in_background(client: Client, method: Callable[..., Any], *arguments: Any, **options: Any) -> Future[Any]:
    """Call a method of `client` on its event loop, where it does not block."""

    async def call() -> Any:
        answer = method(*arguments, **options)
        return await answer if inspect.isawaitable(answer) else answer

    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)
