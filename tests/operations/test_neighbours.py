"""Other projects' programs on the same interfaces."""

from contextlib import ExitStack, closing

import pytest

from pcn import ConflictError
from pcn._dataplane.bpf_link import XDP_NATIVE, BpfLink
from pcn.lab import wait_until
from tests.dataplane.attach.rig import CONTINUE, END_CHAIN, KERNEL_HAS_TCX, XDP_PASS, Neighbour
from tests.node.edge.daemons import wait_for_alarm
from tests.operations.rig import BURST, NOT_MARKED, ROOMY

pytestmark = pytest.mark.kernel

FILTERS = {"PCN_FORCE_CLSACT": "1"}


@pytest.fixture
def held():
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


def add_filter(router, neighbour, priority):
    with router.host.netlink() as route:
        program = {"fd": neighbour.program.fd, "name": neighbour.program.name, "direct_action": True}
        route.tc("add-filter", "bpf", router.wan.a.index, 1, parent="ffff:fff3", prio=priority, **program)
    return neighbour


def add_link(router, neighbour, hook, interface, flags=0):
    with router.host.enter():
        return BpfLink.create(neighbour.program, hook, interface.index, flags)


@pytest.mark.parametrize("env", [{}, FILTERS], ids=["default", "clsact"])
def test_neighbours_see_every_packet_through_start_reload_stop_and_detach(stopped, held, env):
    router = stopped
    router.host.run("tc", "qdisc", "add", "dev", "wan", "clsact")
    early = add_filter(router, held(Neighbour("early", CONTINUE, False)), 1)
    late = add_filter(router, held(Neighbour("late", END_CHAIN, False)), 60_000)
    others = [early, late, held(Neighbour("firewall", XDP_PASS, True))]
    held(add_link(router, others[-1], "xdp", router.line.lan.b, XDP_NATIVE))
    if KERNEL_HAS_TCX:
        others.append(held(Neighbour("tracer", CONTINUE, False)))
        held(add_link(router, others[-1], "tc-egress", router.wan.a))
    before = router.programs()

    with router.traffic() as arrived:
        router.start(env=env)
        router.client.put_link("wan", ROOMY)
        router.reload()
        wait_until(router.counted, "packets to be metered")
        stats = router.client.link_stats("wan")
        assert ("early (tc priority 1)" in stats.ahead) == (stats.mode == "clsact")
        assert router.daemon.stop() == 0
        assert router.detach().stdout == "Detached 1 program.\n"

    assert [other.packets for other in others] == [arrived[NOT_MARKED]] * len(others)
    assert router.programs() == before


def test_a_taken_xdp_hook_names_its_holder_and_a_known_link_waits_for_it(stopped, held):
    router, lan, firewall = stopped, stopped.line.lan.b, held(Neighbour("firewall", XDP_PASS, True))
    router.start()
    with closing(add_link(router, firewall, "xdp", lan, XDP_NATIVE)) as link:
        with pytest.raises(
            ConflictError, match=rf"links\.lan.*taken by firewall \(id {firewall.program.id}\)"
        ):
            router.client.put_config({"links": {"wan": ROOMY, "lan": {"hook": "xdp"}}})
        assert (router.client.links(), router.programs()) == ({}, [])
        link.detach()

    router.client.put_link("lan", ROOMY | {"hook": "xdp"})
    router.daemon.stop()
    router.detach()
    with closing(add_link(router, firewall, "xdp", lan, XDP_NATIVE)):
        router.start()
        assert "taken by firewall" in router.wait_for_state("waiting", "lan").warnings[0]
    router.wait_for_state("attached", "lan")
    assert router.metered("lan") == BURST


def test_a_removed_filter_is_reported_and_a_reload_puts_it_back(stopped):
    router = stopped
    router.start(env=FILTERS)
    router.client.put_link("wan", ROOMY)
    router.host.run("tc", "qdisc", "del", "dev", "wan", "clsact")
    assert "someone else removed" in wait_for_alarm(router.daemon, "link_removed")
    assert router.client.link_stats("wan").state == "removed"
    router.reload()
    assert (router.metered(), router.client.alarms()) == (BURST, [])
