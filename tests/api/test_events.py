import asyncio

from pcn._node.events import Events
from pcn_api._routes import events as route


def test_a_stream_of_flow_events_is_kept_alive_while_others_are_filtered_out(monkeypatch):
    monkeypatch.setattr(route, "_KEEP_ALIVE_SECONDS", 0.1)

    class Busy(Events):
        """Has news at every look, so that the reader never waits."""

        def after(self, event_id):
            self.publish("alarm")
            return super().after(event_id)

    async def first_two():
        events, pieces = Busy(), []
        async with asyncio.timeout(20):
            async for piece in route._messages(events, events.latest_id, True, asyncio.Event()):
                pieces += filter(None, [piece])
                if len(pieces) == 2:
                    break
                await asyncio.sleep(0)
        return pieces

    assert asyncio.run(first_two()) == [": connected\n\n", ": still here\n\n"]
