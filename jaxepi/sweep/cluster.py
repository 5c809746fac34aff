"""Spreading work over a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any

from jaxepi.errors import InputError

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def connect(address: str, *, timeout: float = 10.0) -> Iterator["Client"]:
    """A client of the Dask scheduler at `address`. Leaving the block leaves the cluster running."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install the extra with: pip install 'jaxepi[cluster]'"
        ) from None
    remedy = "Give the address that `dask scheduler` prints, in the form tcp://HOST:PORT."
    # Without a port Dask would pick one itself, and without an address start its own cluster.
    host, _, port = address.rpartition("://")[2].rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"'{address}' is not the address of a scheduler. {remedy}")
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except OSError:
        raise InputError(f"No Dask scheduler answers at {address}. {remedy}") from None
    except ValueError as error:
        raise InputError(f"Dask cannot use the address '{address}' ({error}). {remedy}") from None
    with client:
        yield client


def check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "submit"):
        raise InputError("client must be a Dask client, such as distributed.Client(address).")


def spread[T](
    client: "Client", task: Callable[..., T], jobs: Iterable[tuple[Any, tuple]]
) -> Iterator[tuple[Any, T]]:
    """Yield (label, task(*arguments)) for each (label, arguments), in the order they finish.

    Only a few tasks for each thread are out at a time, so results never pile up. Tasks carry all
    they need, so Dask can repeat those of a worker that dies.
    """
    from distributed import wait

    waiting, running = iter(jobs), dict[Any, Any]()
    try:
        while True:
            room = 3 * max(sum(client.nthreads().values()), 2) - len(running)
            for label, arguments in islice(waiting, max(room, 0)):
                running[client.submit(task, *arguments, pure=False)] = label
            if not running:
                return
            with client.as_current():
                finished = wait(list(running), return_when="FIRST_COMPLETED").done
            for future in finished:
                yield running.pop(future), future.result()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
