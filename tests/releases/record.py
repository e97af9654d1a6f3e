"""Records what this release must stay compatible with: `sudo .venv/bin/python -m tests.releases.record`."""

import argparse
import json
import shutil
from pathlib import Path

from pcn import __version__
from pcn.lab import Lab
from tests.operations.rig import Router

RECORDED = Path(__file__).with_name("recorded")

LINKS = {
    "wan": {
        "overhead": 18,
        "threshold": {"rate": "80Mbit", "depth": "20ms", "mark_below": "5ms"},
        "excess": {"rate": "90Mbit", "depth": "64kB", "algorithm": "classic"},
        "dropper": {"rate": "100Mbit"},
        "competing": {"dscp": ["CS5"], "metered": False},
        "queue": {"capacity": "200Mbit"},
    },
    "watched": {"interface": "lan", "watch": True, "traffic": "video"},
    "Zürich/video": {"interface": "lan", "hook": "xdp", "dscp": ["AF41"], "batching": False},
}


def contents(http):
    """The settings and the flows, as the API gives them."""
    return {"config": http.get("/v1/config").json(), "flows": http.get("/v1/flows").json()["items"]}


def record(directory):
    with Lab() as lab:
        router = Router.serving(lab)
        source, target = router.line.lan.a, router.wan.b
        settings = router.edge_settings(outside="lan", interval="200ms", exit_dscp="AF41", max_flows=5000)
        for table, end in ((settings["edge"], source), (settings["peers"]["east"], target)):
            table["prefixes"] = [str(address.network) for address in end.addresses]
        settings["edge"] |= {
            "auto": {"ports": "10000-20000"},
            "pending_limit": "9Mbit",
            "emergency_limit": "2Mbit",
        }
        settings["peers"]["internet"] = {"link": "wan", "prefixes": ["0.0.0.0/0"]}
        router.client.put_config(settings | {"domain": {"dscp": ["EF", "AF41"]}, "links": LINKS})
        router.add_flow(40_000)
        router.client.add_flow(source.ipv6, target.ipv6, protocol="esp", rate="2Mbit", priority=7)
        extras = {"emergency": True, "burst": "20kB", "label": "Zürich 7"}
        router.client.add_flow(source.ipv4, target.ipv4, dst_port=5006, rate="80kbit", **extras)
        with router.local_http() as http:
            documents = {"openapi.json": http.get("/openapi.json").json(), "contents.json": contents(http)}
        assert router.daemon.stop() == 0
        directory.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(router.state_file, directory / router.state_file.name)
    for name, document in documents.items():
        (directory / name).write_text(json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replace", action="store_true", help="for a version that is not published yet")
    directory = RECORDED / __version__
    if not parser.parse_args().replace and directory.exists():
        parser.exit(1, f"{__version__} is already recorded; raise the version, or give --replace\n")
    record(directory)
    print(f"Recorded {directory}")
