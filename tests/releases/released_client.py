"""A program written against the first release, and run on its code: SOCKET SRC DST."""

import sys

import pcn

socket, src, dst = sys.argv[1:]
with pcn.Client(socket) as client:
    settings, status, events = client.config(), client.status(), client.events()
    assert client.put_config(settings) == settings
    assert client.links() == settings.links
    assert [link.name for link in status.links] == list(settings.links)
    assert [client.aggregate(peer).peer for peer in settings.peers] == [a.peer for a in client.aggregates()]
    assert client.alarms() == status.alarms == []

    client.put_link("extra", {"interface": "outside", "excess": {"rate": "1Gbit"}})
    assert next(event for event in events if event.kind == "settings_changed")
    assert client.patch_link("extra", {"overhead": 18}) == client.link("extra")
    assert client.link_stats("extra").state == "attached"
    client.delete_link("extra")

    request = {"rate": "80kbit", "src_port": 50_000, "dst_port": 50_000, "ttl": "1h"}
    flow = client.add_flow(src, dst, **request)
    assert client.flow(flow.id) == flow
    assert flow in client.flows("admitted", page_size=1)
    for expected, mistake in (
        (pcn.ConflictError, lambda: client.add_flow(src, dst, **request)),
        (pcn.SettingsError, lambda: client.put_link("extra", {"excess": {"rate": "fast"}})),
        (pcn.NotFoundError, lambda: client.link("extra")),
    ):
        try:
            mistake()
        except expected:
            continue
        sys.exit(f"no {expected.__name__}")
    client.delete_flow(flow.id)
