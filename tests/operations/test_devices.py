"""A link meters each packet once whatever its interface is called or stacked on, or says what hides them."""

import pytest

from pcn import SettingsError
from pcn.lab import wait_until
from tests.dataplane.edge.stacked import run, shape_on_ifb
from tests.node.edge.daemons import wait_for_alarm, wait_until_cleared
from tests.operations.rig import BURST, ROOMY

pytestmark = pytest.mark.kernel

ALTNAME = "enx020000000000000001"


@pytest.fixture
def undo(router):
    """Call it with commands to run when the test ends."""
    commands = []
    yield lambda *more: commands.extend(more)
    router.client.put_config({})
    run(router.host, *commands)


def test_an_ifb_that_comes_later_does_not_double_the_count(router, undo):
    undo("tc qdisc delete dev wan root", "ip link delete shaper")
    shape_on_ifb(router.host, "wan", "root")
    wait_until(lambda: router.metered() == BURST, "pcnd to learn of the ifb")
    assert (router.metered(), router.client.alarms()) == (BURST, [])


def test_an_altname_is_the_same_interface(router, undo):
    undo(f"ip link property del dev wan altname {ALTNAME}")
    run(router.host, f"ip link property add dev wan altname {ALTNAME}")
    with pytest.raises(SettingsError, match="link 'wan' already meters this traffic on wan"):
        router.client.put_link(ALTNAME, ROOMY)
    with pytest.raises(SettingsError, match="already meters"):
        router.client.put_config({"links": {ALTNAME: ROOMY, "wan": ROOMY}})
    with pytest.raises(SettingsError, match=f"edge.outside: {ALTNAME} is also in inside"):
        router.client.put_config(router.edge_settings(outside=ALTNAME))
    router.client.put_config({"links": {ALTNAME: ROOMY}})
    assert router.metered(ALTNAME) == BURST


def test_a_link_waits_once_its_name_has_become_another_links_interface(router, undo):
    undo("ip link property del dev wan altname old")
    run(router.host, "ip link add old type ifb")
    router.client.put_link("old", ROOMY)
    run(router.host, "ip link delete old", "ip link property add dev wan altname old")
    wait_until(lambda: "already meters" in str(router.client.link_stats("old").warnings), "the clash")
    assert (router.metered(), router.counted("old")) == (BURST, 0)


def test_a_bridge_that_only_switches_raises_an_alarm_that_names_its_ports(router, undo):
    undo("ip link delete br0", "ip link delete one")
    run(router.host, "ip link add br0 up type bridge", "ip link add one master br0 type veth peer name two")
    router.client.put_link("br0", ROOMY)
    assert router.client.link_stats("br0").warnings == []

    run(router.host, "ip link set two master br0")
    assert wait_for_alarm(router, "sees_nothing").endswith("name a port: two, one")

    run(router.host, "ip address add 198.19.9.1/24 dev br0")
    wait_until_cleared(router, "sees_nothing")
    assert "name a port" in router.client.link_stats("br0").warnings[0]


def test_an_ifb_has_only_a_way_out(router, undo):
    undo("ip link delete shaper")
    run(router.host, "ip link add shaper up type ifb")
    router.client.put_link("shaper", ROOMY)
    assert router.client.alarms() == []
    router.client.patch_link("shaper", {"hook": "tc-ingress"})
    assert [alarm.kind for alarm in router.client.alarms()] == ["sees_nothing"]


def test_gro_that_chains_packets_raises_an_alarm_whose_command_cures_it(router, undo):
    undo("ethtool -K lan gro off")
    run(router.host, "ethtool -K lan gro on rx-gro-list on")
    wait_for_alarm(router, "gro_list")
    for interface, hook, alarms in (("wan", "tc-ingress", 0), ("lan", "xdp", 0), ("lan", "tc-ingress", 1)):
        router.client.patch_link("wan", {"interface": interface, "hook": hook})
        assert len(router.client.alarms()) == alarms, (interface, hook)
    run(router.host, wait_for_alarm(router, "gro_list").partition("run: ")[2])
    wait_until_cleared(router, "gro_list")


def test_an_edge_beneath_a_tunnel_is_warned_that_it_sees_no_calls(router, undo):
    undo("ip link delete overlay")
    settings = router.edge_settings()
    settings["peers"]["east"]["prefixes"] = "198.19.9.0/24"
    run(
        router.host,
        "ip link add overlay up type vxlan id 1 dstport 4789 dev wan",
        "ip route add 198.19.9.0/24 dev overlay",
    )
    router.client.put_config(settings)
    assert any(
        "leave by overlay, so the edge never sees them" in each for each in router.client.status().warnings
    )
