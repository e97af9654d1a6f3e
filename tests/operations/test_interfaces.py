"""A link waits for its interface, says so, and attaches once."""

import pytest

from pcn import SettingsError
from pcn.lab import Lab
from tests.node.edge.daemons import next_event
from tests.operations.rig import BURST, ROOMY, Router

pytestmark = pytest.mark.kernel


def connect_wan(router):
    lab, line = router.lab, router.line
    lab.links.remove(router.wan)
    router.wan = lab.connect(line.router, line.receiver, names=("wan", "eth0"))
    lab.route()


def ip_link(host, *words):
    host.run("ip", "link", *words)


def test_a_recreated_interface_is_metered_again_and_keeps_its_counts(router):
    events = router.client.events()
    router.burst()
    ip_link(router.host, "del", "wan")
    assert next_event(events, "link_waiting").link == "wan"
    assert router.client.link_stats("wan").warnings == ["there is no interface wan"]
    assert [(alarm.kind, alarm.subject) for alarm in router.client.alarms()] == [("link_waiting", "wan")]
    assert "alarm link_waiting: wan: there is no interface wan" in router.daemon.log

    connect_wan(router)
    assert next_event(events, "link_attached").link == "wan"
    router.burst()
    assert (router.counted(), len(router.programs()), router.client.alarms()) == (2 * BURST, 1, [])


def test_a_link_follows_the_name_and_lets_a_renamed_interface_go(router):
    router.wan.down()
    ip_link(router.host, "set", "wan", "name", "uplink")
    router.wait_for_state("waiting")
    assert router.programs(interface="uplink") == []

    ip_link(router.host, "set", "uplink", "name", "wan")
    router.wait_for_state("attached")
    router.wan.up()
    router.lab.route()
    assert router.metered() == BURST


def test_an_interface_that_moves_away_is_let_go_until_it_returns(router):
    away = router.lab.host("away")
    ip_link(router.host, "add", "guest", "type", "veth", "peer", "name", "guest-peer")
    router.client.put_link("guest", ROOMY)
    ip_link(router.host, "set", "guest", "netns", away.namespace_path)
    router.wait_for_state("waiting", "guest")
    ip_link(away, "set", "guest", "netns", router.host.namespace_path)
    router.wait_for_state("attached", "guest")
    assert len(router.programs(interface="guest")) == 1


def test_pcnd_starts_without_an_interface_that_it_knew_but_not_with_a_misspelt_one(stopped):
    router, config = stopped, stopped.lab.directory / "pcn.toml"
    config.write_text('[links.wan]\nexcess = { rate = "100Gbit" }')
    router.start("--config", config)
    router.daemon.stop()
    ip_link(router.host, "del", "wan")
    router.start("--config", config)
    assert router.client.link_stats("wan").state == "waiting"
    assert router.client.patch_link("wan", {"excess": {"rate": "90Gbit"}}).excess.rate == 90 * 10**9
    with pytest.raises(SettingsError, match=r"links\.lam\.interface: .* did you mean 'lan'"):
        router.client.put_link("lam", ROOMY)

    connect_wan(router)
    router.wait_for_state("attached")
    assert router.metered() == BURST


def test_generic_xdp_comes_with_a_warning(router):
    router.client.put_link("lo", ROOMY | {"hook": "xdp"})
    stats = router.client.link_stats("lo")
    assert (stats.mode, "slow generic mode" in stats.warnings[0]) == ("xdp-generic", True)


def test_two_namespaces_with_the_same_interfaces_share_a_pin_directory(router):
    with Lab() as lab:
        twin = Router.serving(lab, "--pin-dir", router.daemon.pin_dir)
        twin.client.put_link("wan", ROOMY)
        assert (twin.metered(), router.counted()) == (BURST, 0)
        assert (router.metered(), twin.counted()) == (BURST, BURST)
