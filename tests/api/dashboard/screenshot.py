"""Takes the manual's picture of the dashboard: calls fill a link, which then loses capacity.

sudo .venv/bin/python -m tests.api.dashboard.screenshot docs/images/dashboard.png
"""

import sys
from contextlib import suppress

from pcn import BlockedError
from pcn.lab import Lab
from tests.api.dashboard.browser import chromium_on
from tests.api.dashboard.site import Site

CALL_BPS = 250_000


def _link(threshold, excess):
    return {
        "interface": "inside",
        "threshold": {"rate": threshold, "depth": "200ms", "mark_below": "50ms"},
        "excess": {"rate": excess, "depth": "100ms"},
    }


def stage(site, page):
    site.be_boundary({"wan": _link("6Mbit", "8Mbit")})
    page.goto(f"{site.base_url}/#token={site.token()}")
    sink = site.callee.receive_udp()
    for second in range(45):
        if second == 36:
            site.client.put_link("wan", _link("3Mbit", "4Mbit"))
        with suppress(BlockedError):
            site.start_call(sink, CALL_BPS)
        page.wait_for_timeout(1000)


if __name__ == "__main__":
    with Lab() as lab:
        site = Site(lab)
        with chromium_on(site.caller) as browser:
            page = browser.new_page(viewport={"width": 1280, "height": 780}, device_scale_factor=1.5)
            stage(site, page)
            page.screenshot(path=sys.argv[1])
