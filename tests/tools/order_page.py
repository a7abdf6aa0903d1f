"""Buys a mug in the shop at ADDRESS, and watches its page in headless Chromium while nodes restart."""

import os
import shutil
import sys

from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=50_000)

with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page()
    page.set_default_timeout(50_000)
    faults, loads = [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("response", lambda r: r.url.endswith("/events") and print("following", r.status))
    page.goto(f"http://{sys.argv[1]}/product/mug")
    page.get_by_role("button", name="Put in the cart").click()
    page.get_by_role("button", name="Pay").click()
    expect(page.locator("#status")).to_contain_text("will be shipped shortly")
    page.wait_for_load_state()
    page.on("load", lambda _: loads.append(page.url))
    expect(page.locator("#status")).to_contain_text("tracking code WV-")
    if path := os.environ.get("WEAVER_SCREENSHOT"):
        page.screenshot(path=path)
    assert not faults and not loads, (faults, loads)
