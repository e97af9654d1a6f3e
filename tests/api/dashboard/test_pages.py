"""The dashboard and the API reference in Chromium, against real daemons and real traffic."""

import re

import pytest
from playwright.sync_api import expect

from pcn._rules.counters import PCN_COUNTER_NAMES
from pcn.lab import wait_until
from tests.api.dashboard.browser import chromium_on
from tests.api.dashboard.site import LINK, MARKUP, METERS

pytestmark = pytest.mark.kernel

PATIENCE_MS = 60_000
CHART_LIBRARY = "**/plotly.js"
SOME_RATE = re.compile(r"[1-9][\d.]* [kM]bit/s")


@pytest.fixture(scope="module")
def browser(site):
    expect.set_options(timeout=PATIENCE_MS)
    with chromium_on(site.caller) as browser:
        yield browser


@pytest.fixture
def page(site, browser):
    """Whatever a test does, no script may fail, be blocked, open an alert or ask another server."""
    faults = []
    with browser.new_context() as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        own = (f"{site.base_url}/", "data:")
        page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        page.route(CHART_LIBRARY, lambda route: route.abort())  # Slow to load, so a test must ask for it.
        yield page
    assert not faults


def visit(page, site, role="admin"):
    page.goto(f"{site.base_url}/#token={site.token(role)}")
    expect(page.locator("#connection")).to_have_text("Live")


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def figure(within, term):
    return within.locator(f'dt:text-is("{term}") + dd')


def test_signing_in_and_out(page, site):
    site.be_interior({"wan": LINK})
    page.goto(site.base_url)
    token = page.get_by_label("Token")
    expect(token).to_be_focused()
    refusals = {"wrong": "does not accept", site.token("flows-only"): "may not read", "é": "does not accept"}
    for text, answer in refusals.items():
        token.fill(text)
        token.press("Enter")
        expect(page.locator("#token-error")).to_contain_text(answer)
    token.fill(f" {site.token()} ")
    token.press("Enter")
    expect(page.get_by_role("heading", name="wan")).to_be_visible()
    page.reload()
    button(page, "Sign out").click()
    expect(token).to_be_visible()
    expect(page.get_by_role("article", include_hidden=True)).to_have_count(0)


def test_a_token_in_the_address_is_taken_out_of_it_and_a_reader_is_offered_no_form(page, site):
    site.be_interior({"wan": LINK})
    visit(page, site, "read-only")
    assert page.url == f"{site.base_url}/"
    expect(page.get_by_text("Read-only", exact=True)).to_be_visible()
    expect(page.get_by_role("heading", name="wan")).to_be_visible()
    expect(button(page, "Change rates")).to_be_hidden()


def test_an_empty_node_says_what_to_do_first_and_then_follows_its_links(page, site):
    site.be_interior({})
    visit(page, site)
    advice = page.get_by_text("pcn link set")
    expect(advice).to_be_visible()
    site.client.put_link("wan", LINK)
    expect(page.get_by_role("article", name="wan")).to_contain_text("Idle")
    expect(advice).to_be_hidden()
    site.client.delete_link("wan")
    expect(advice).to_be_visible()


def test_a_link_whose_name_is_markup_is_charted_against_its_rates(page, site):
    site.be_interior({MARKUP: LINK})
    page.unroute(CHART_LIBRARY)
    visit(page, site)
    card = page.get_by_role("article")
    fills = card.get_by_role("meter")
    expect(fills.first).to_have_attribute("aria-valuenow", "100")
    with site.overloading(MARKUP):
        for outcome in ("Threshold-marked", "Excess-marked", "Dropped"):
            expect(figure(card, outcome)).to_have_text(SOME_RATE)
        expect(fills.first).to_have_attribute("aria-valuenow", re.compile(r"^\d\d?$"))
        page.wait_for_function("() => document.querySelector('.chart').data?.[3].y.at(-1) > 0")
        expect(page.locator("#alarms")).to_contain_text(f"Persistent marking {MARKUP}")
    traces = card.locator(".chart").evaluate("chart => chart.data.filter(trace => trace.visible !== false)")
    stacked = [trace["name"] for trace in traces if "stackgroup" in trace]
    assert stacked == ["Not marked", "Threshold-marked", "Excess-marked", "Dropped"]
    assert [trace["y"][-1] for trace in traces[4:]] == [200_000, 400_000, 600_000]
    expect(card.get_by_role("heading")).to_have_text(MARKUP)
    expect(page.locator("#events")).to_contain_text(f"Alarm on {MARKUP}")
    expect(page.locator("main img")).to_have_count(0)


def test_a_watched_link_is_labelled_and_gets_a_suggestion_and_a_plain_one_says_what_passes(page, site):
    site.be_interior({"wan": LINK | {"watch": True}})
    visit(page, site)
    card = page.get_by_role("article")
    with site.overloading("wan", ds=0xB8):
        expect(card.get_by_text("Watching", exact=True)).to_be_visible()
        expect(figure(card, "Would drop")).to_have_text(SOME_RATE)
        expect(card).to_contain_text(re.compile(r"To just fit the traffic seen: threshold [\d.]+[kM]bit"))
        site.client.put_link("wan", LINK)
        expect(card.get_by_text("Not PCN traffic", exact=True)).to_be_visible()
        expect(card).to_contain_text("has ECN 00, and passes unmetered")


def test_rates_are_changed_by_keyboard_and_errors_stand_by_their_field(page, site):
    site.be_interior({MARKUP: LINK})
    visit(page, site)
    for _ in ("API", "Sign out", "Change rates"):
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    threshold, excess = (page.get_by_role("group", name=f"{name} meter") for name in ("Threshold", "Excess"))
    rate, depth = threshold.get_by_label("Rate"), excess.get_by_label("Depth")
    expect(rate).to_be_focused()
    expect(rate).to_have_value("200kbit")
    depth.fill("soon")
    rate.fill("80mbps")
    page.keyboard.press("Enter")
    expect(rate).to_have_accessible_description(re.compile("80Mbit.*80MB/s"))
    expect(depth).to_have_accessible_description(re.compile("soon"))
    expect(excess.get_by_label("Rate")).to_have_attribute("aria-invalid", "false")
    assert site.client.link(MARKUP).threshold.rate == 200_000

    site.client.patch_link(MARKUP, {"excess": {"rate": "450kbit"}})  # Another operator, meanwhile.
    rate.fill("300kbit")
    depth.fill("64kB")
    page.get_by_role("group", name="Dropper").get_by_label("Rate").fill("")
    page.keyboard.press("Enter")
    expect(page.get_by_role("status")).to_have_text("Saved")
    expect(button(page, "Change rates")).to_be_focused()
    buckets = site.client.link_stats(MARKUP).buckets
    assert {meter: bucket.rate for meter, bucket in buckets.items()} == {
        "threshold": 300_000,
        "excess": 450_000,
    }
    assert buckets["excess"].depth_bytes == 64_000


def test_a_peer_shows_its_state_its_flows_and_their_termination(page, site):
    site.be_boundary({"inside": METERS})
    visit(page, site)
    peers = page.locator("#peers")
    expect(peers.get_by_role("listitem")).to_contain_text(re.compile(r"east\s*Admit"))
    with site.terminating():
        expect(figure(peers, "Terminated")).to_have_text(re.compile("[12]"))
        expect(page.locator("#events")).to_contain_text("to east terminated (overload)")
        button(page, "List flows").click()
        expect(page.get_by_role("row").last).to_contain_text(re.compile(r"2.2 Mbit/s.*Terminated", re.S))
        page.keyboard.press("Escape")
    site.be_boundary({"inside": {"threshold": {"rate": "100kbit"}}})
    _, media = site.start_call(site.callee.receive_udp(), 1_000_000)
    expect(peers).to_contain_text(re.compile(r"Block\s*CLE\s*100%\s*Flows\s*1\s"))
    expect(page.locator("#protection")).to_contain_text("Refusing new calls to east: the path is full.")
    expect(figure(peers, "Arrived")).to_have_text(SOME_RATE)
    media.stop()


def test_a_path_that_loses_the_calls_is_the_headline(page, site):
    site.be_boundary({"inside": {"excess": {"rate": "1Gbit"}}})
    visit(page, site)
    _, media = site.start_call(site.callee.receive_udp(), 1_000_000)
    expect(page.locator("#protection")).to_contain_text("Protecting 1 call.")
    site.core.run("ip", "route", "add", "blackhole", site.east_lan.b.ipv4)
    try:
        expect(page.locator("#protection")).to_contain_text("Not protecting 1 call to east, and refusing")
        expect(page.locator("#peers")).to_contain_text("Packets lost")
        expect(figure(page.locator("#peers"), "Sent")).to_have_text(SOME_RATE)
        expect(figure(page.locator("#peers"), "Arrived")).to_have_text("0 bit/s")
    finally:
        media.stop()
        site.core.run("ip", "route", "delete", "blackhole", site.east_lan.b.ipv4)


def test_a_rate_that_would_end_calls_is_asked_about(page, site):
    site.be_interior({"wan": LINK})
    visit(page, site)
    page.evaluate("() => { window.confirm = (question) => { document.body.dataset.asked = question; }; }")
    button(page, "Change rates").click()
    for meter, rate in (("Threshold meter", "8kbit"), ("Excess meter", "9kbit")):
        page.get_by_role("group", name=meter).get_by_label("Rate").fill(rate)
    with site.overloading("wan"):
        button(page, "Apply").click()
        expect(page.locator("body")).to_have_attribute("data-asked", re.compile("would end about"))
    assert site.client.link("wan").excess.rate == 400_000


def test_the_chart_opens_with_what_came_before(page, site):
    site.be_interior({"wan": LINK})
    with site.overloading("wan"):
        pass
    wait_until(
        lambda: not any(dict(site.client.link_stats("wan").rates)[n] for n in PCN_COUNTER_NAMES), "calm"
    )
    page.unroute(CHART_LIBRARY)
    visit(page, site)
    page.locator(".chart .annotation text").first.wait_for()
    assert page.evaluate(
        "document.querySelector('.chart').data.find(t => t.name === 'Dropped').y.some(Boolean)"
    )


def test_a_lost_connection_is_announced_and_mends_itself(page, site):
    site.be_interior({"wan": LINK})
    visit(page, site)
    site.daemon.stop()
    try:
        expect(page.locator("#trouble")).to_contain_text("No connection to pcnd. These figures are from")
    finally:
        site.daemon.restart()
    expect(page.locator("#trouble")).to_be_empty()
    site.west.run("ip", "link", "add", "spare", "type", "bridge")
    site.client.put_link("spare", METERS)
    site.west.run("ip", "link", "delete", "spare")
    expect(page.locator("#events")).to_contain_text("Link waiting: spare")


def test_it_fits_a_phone_and_follows_the_colour_scheme(page, site):
    site.be_boundary({"w" * 60: LINK})
    page.unroute(CHART_LIBRARY)
    page.set_viewport_size({"width": 320, "height": 640})
    visit(page, site)
    button(page, "Change rates").click()
    label = page.locator(".chart .annotation text").first
    for scheme, ink in (("light", "rgb(26, 34, 48)"), ("dark", "rgb(230, 234, 240)")):
        page.emulate_media(color_scheme=scheme)
        expect(page.locator("body")).to_have_css("color", ink)
        expect(label).to_have_css("fill", ink)
    assert page.evaluate("document.documentElement.scrollWidth") == 320


def test_of_many_links_a_page_is_shown_and_the_rest_can_be_found(page, site):
    for number in range(10):
        site.west.run("ip", "link", "add", f"port{number}", "type", "bridge")
    site.be_interior({f"port{number}": METERS for number in range(10)})
    visit(page, site)
    expect(page.get_by_role("article")).to_have_count(8)
    page.get_by_label("Filter links").fill("PORT9")
    expect(page.get_by_role("article")).to_have_accessible_name("port9")


def test_the_api_reference_sends_requests_with_the_dashboard_s_token(page, site):
    site.be_interior({"wan": LINK})
    visit(page, site)
    page.get_by_role("link", name="API").click()
    operation = page.locator(".opblock-get", has=page.locator('[data-path="/v1/links"]'))
    operation.get_by_role("button").first.click()
    button(operation, "Try it out").click()
    button(operation, "Execute").click()
    expect(operation.locator(".live-responses-table")).to_contain_text('"interface": "outside"')
