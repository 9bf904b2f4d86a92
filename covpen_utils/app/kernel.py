"""The kernel that runs a notebook: on this interpreter, and gone with its workers afterwards."""

import asyncio
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event
from typing import Any

import zmq
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager

_interrupted = Event()


@contextmanager
def orderly_interrupts() -> Iterator[None]:
    """Let Ctrl-C stop the kernel, and raise KeyboardInterrupt only once the block has unwound.

    Raised inside nbclient's event loop, it would abandon tasks, or a kernel that is starting.
    """
    numbers = [
        number
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) is signal.default_int_handler
    ]
    _interrupted.clear()
    try:
        for number in numbers:
            signal.signal(number, lambda *_: _interrupted.set())
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
        if _interrupted.is_set():
            raise KeyboardInterrupt


class OwnKernel(AsyncKernelManager):
    """Ignores installed kernels, among which "python3" can be another environment's.

    It stops by SIGTERM to the kernel's process group. Jupyter's own way is SIGINT, at which a
    starting worker prints a traceback, then SIGKILL, which also ends the resource trackers that
    would have freed the workers' shared memory.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
        if self.has_trait("transport_encryption") and zmq.has("curve"):
            self.transport_encryption = "auto"  # a user's table passes over this connection

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        filters = [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"]  # "leaked ..."
        environment = os.environ | {"PYTHONWARNINGS": ",".join(filter(None, filters))}
        await super().start_kernel(env=environment, **options)
        self._watcher = asyncio.create_task(self._stop_when_interrupted())

    async def _stop_when_interrupted(self) -> None:
        while not _interrupted.is_set():
            await asyncio.sleep(0.1)
        await self.signal_kernel(signal.SIGTERM)

    async def shutdown_kernel(self, now: bool = False, restart: bool = False) -> None:  # type: ignore[override]
        await self.cleanup_resources(restart)

    async def cleanup_resources(self, restart: bool = False) -> None:  # type: ignore[override]
        # nbclient calls only this when the kernel has died, and its workers may not have.
        if self.has_kernel:
            self._watcher.cancel()
            await self.signal_kernel(signal.SIGTERM)
            await self.finish_shutdown()
        await super().cleanup_resources(restart)
