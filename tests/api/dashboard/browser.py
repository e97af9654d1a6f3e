"""Debian's Chromium, on a lab's host."""

import shutil
from contextlib import ExitStack, contextmanager

from playwright.sync_api import sync_playwright


@contextmanager
def chromium_on(host):
    program = shutil.which("chromium")
    assert program, "chromium is not installed; run scripts/setup test"
    with ExitStack() as cleanup:
        with host.enter():  # The driver stays on the host, and so does the browser that it starts.
            playwright = cleanup.enter_context(sync_playwright())
        browser = playwright.chromium.launch(executable_path=program)
        cleanup.callback(browser.close)
        yield browser
