"""Brings the kernel, the state file and the event stream into line with the flow table."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.maps import EdgeMaps
from pcn._errors import PcnError
from pcn._node.alarms import Alarms
from pcn._node.edge.flows import FlowTable
from pcn._node.edge.loop import SLICE
from pcn._node.store import Store

RETRY_SECONDS = 0.1


class Reconciler:
    def __init__(
        self, table: FlowTable, maps: EdgeMaps, store: Store, publish: Callable[..., object], alarms: Alarms
    ) -> None:
        self._table, self._maps, self._store = table, maps, store
        self._publish, self._alarms = publish, alarms
        self._disk = ThreadPoolExecutor(1, "pcn-disk")
        self._awaited: list[tuple[str, asyncio.Future[None]]] = []
        self._to_save = asyncio.Event()

    def write(self, key: FlowKey, is_received: bool = False) -> None:
        """Put one entry into the kernel now. If this raises, it is tried again later."""
        if is_received:
            self._maps.set_egress_flow(key, self._table.received.get(key))
        else:
            record = self._table.by_key.get(key)
            self._maps.set_flow(key, record.kernel_entry() if record else None)
        self._table.unwritten.pop((key, is_received), None)

    def try_write(self, key: FlowKey) -> None:
        if (key, False) in self._table.unwritten:
            with suppress(PcnError):
                self.write(key)

    def write_some(self, count: int = SLICE) -> bool:
        """False if the kernel refused any."""
        unwritten, failure = self._table.unwritten, None
        for entry in list(islice(unwritten, count)):
            try:
                self.write(*entry)
            except PcnError as error:
                unwritten.move_to_end(entry)
                failure = error
        if failure:
            message = (
                f"changes to {len(unwritten):,} flows are not in force, and are being retried: {failure}; "
                "check the machine's free memory"
            )
            self._alarms.report("edge_fault", "kernel", message)
        elif not unwritten:
            self._alarms.clear("edge_fault", "kernel")
        return failure is None

    def _announce_some(self) -> None:
        """Whatever the kernel and the disk say, callers must hang up."""
        waiting = self._table.unannounced
        for _ in range(min(len(waiting), SLICE)):
            kind, record, details = waiting.popleft()
            self._publish(kind, peer=record.peer, **details, flow=record.view().model_dump(mode="json"))

    async def follow_table(self) -> None:
        """One turn."""
        table = self._table
        if not (table.unwritten or table.unannounced):
            await table.changed.wait()
        table.changed.clear()
        self._to_save.set()
        is_written = self.write_some()
        self._announce_some()
        await asyncio.sleep(0 if is_written or table.unannounced else RETRY_SECONDS)

    def save(self, flow_id: str) -> asyncio.Future[None]:
        """Done once the disk has the flow as it is now, or has lost it. All that wait share one commit."""
        self._awaited.append((flow_id, saved := asyncio.get_running_loop().create_future()))
        self._to_save.set()
        return saved

    async def save_some(self) -> None:
        """One turn."""
        if not (self._awaited or self._table.unsaved):
            await self._to_save.wait()
        self._to_save.clear()
        if not await self._commit():
            await asyncio.sleep(RETRY_SECONDS)

    async def _commit(self) -> bool:
        table, (awaited, self._awaited) = self._table, (self._awaited, [])
        rows = {}
        for flow_id in {*(flow_id for flow_id, _ in awaited), *islice(table.unsaved, SLICE)}:
            table.unsaved.pop(flow_id, None)
            record = table.by_id.get(flow_id)
            rows[flow_id] = record.to_stored() if record and not (record.releases or record.learnt) else None
        is_saved = False
        try:
            if rows:
                await asyncio.wrap_future(self._disk.submit(self._store.save_flows, rows))
                self._alarms.clear("edge_fault", "disk")
            is_saved = True
        except Exception as error:
            self._alarms.report("edge_fault", "disk", f"a restart would lose changes to flows: {error}")
            for _, saved in awaited:
                saved.set_exception(error)
        finally:
            if not is_saved:
                table.unsaved.update(dict.fromkeys(rows))
        for _, saved in awaited if is_saved else ():
            saved.set_result(None)
        return is_saved

    async def finish(self) -> None:
        """A last try. The kernel remembers a termination that cannot be stored, for the next start."""
        self.write_some(len(self._table.unwritten))
        while self._table.unannounced:
            self._announce_some()
        while self._table.unsaved and await self._commit():
            pass
        self._disk.shutdown()
