"""Looks at the dashboard of the shop, at ADDRESS, in headless Chromium."""

import json
import os
import shutil
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

origin = f"http://{sys.argv[1]}"
expect.set_options(timeout=40_000)

# Pairs of texts in the drawing that overlap.
OVERLAPS = """() => {
    const texts = [...document.querySelectorAll("#drawing text")].filter((text) => text.textContent);
    const boxes = texts.map((text) => [text.textContent, text.getBoundingClientRect()]);
    const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom - 2 && b.top < a.bottom - 2;
    return boxes.flatMap(([one, a], i) => boxes.slice(0, i).filter(([, b]) => meet(a, b)).map(([two]) => [one, two]));
}"""

with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1280, "height": 1000})
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog))
    page.on("request", lambda r: r.url.startswith((origin, "data:")) or faults.append(r.url))
    page.goto(origin)
    expect(page.locator("#summary")).to_have_text("All 11 ready")
    print("loaded")
    expect(page.locator("#drawing")).to_contain_text("Recommendations")
    expect(page.locator("#methods")).to_contain_text("Payment.charge")
    expect(page.locator("#costs")).to_contain_text("Main on front → Catalog")
    expect(page.locator("#drawing")).to_contain_text("%")
    # Until a trace is picked, the page moves on to each newer one.
    page.locator("#traces button", has_text="GET /product").first.click()
    expect(page.locator("#waterfall")).to_contain_text("Catalog.get")
    with page.expect_download() as download:
        page.click("#download")
    events = json.loads(Path(download.value.path()).read_text())["traceEvents"]
    assert any(event["ph"] == "X" and event["name"] == "Catalog.get" for event in events)

    page.fill("#text", "onerror")
    expect(page.locator("#logs tr")).to_have_count(1)
    expect(page.locator("#logs")).to_contain_text("<img src=x onerror=alert(1)>")
    page.fill("#text", "")

    print("kill ads")
    expect(page.locator("#summary")).to_have_text("1 of 11 not ready")
    expect(page.locator("#troubles")).to_contain_text("ads is down")
    expect(page.locator("#methods .error")).to_contain_text("Ads.pick")
    if path := os.environ.get("WEAVER_SCREENSHOT"):
        page.screenshot(path=path, full_page=True, clip={"x": 0, "y": 0, "width": 1280, "height": 1100})
    assert not (overlaps := page.evaluate(OVERLAPS)), overlaps
    assert not faults, faults
