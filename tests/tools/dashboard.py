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
    expect(page.locator("#traces")).to_contain_text("GET /product")
    expect(page.locator("#drawing")).to_contain_text("Recommendations")
    expect(page.locator("#methods")).to_contain_text("Payment.charge")
    expect(page.locator("#costs")).to_contain_text("Main on front → Catalog")
    expect(page.locator("#drawing")).to_contain_text("%")
    # Until a trace is picked, the page moves on to each newer one.
    page.locator("#traces").hover()
    page.fill("#route", "product")
    page.locator("#traces button", has_text="GET /product").first.click()
    expect(page.locator("#waterfall")).to_contain_text("Catalog.get")
    with page.expect_download() as download:
        page.click("#download")
    events = json.loads(Path(download.value.path()).read_text())["traceEvents"]
    assert any(event["ph"] == "X" and event["name"] == "Catalog.get" for event in events)

    trace = page.locator("#trace-id").inner_text()
    page.click("#entries")
    expect(page.locator("#text")).to_have_value(f'trace_id == "{trace}"')
    expect(page.locator("#found")).to_contain_text("No entry")
    page.fill("#text", "mesg == 'a'")
    expect(page.locator("#found")).to_contain_text("an entry has no `mesg`")
    # Over a thousand entries have come since this one.
    page.fill("#text", 'attrs["order"].contains("onerror")')
    expect(page.locator("#logs tr")).to_have_count(1)
    expect(page.locator("#logs")).to_contain_text("<img src=x onerror=alert(1)>")
    page.fill("#text", "")
    page.select_option("#level", label="Errors")
    expect(page.locator("#logs tr")).to_have_count(0)
    page.select_option("#level", label="All levels")
    expect(page.locator("#found")).to_contain_text("The newest 200 of")

    page.fill("#route", "nowhere")
    expect(page.locator("#traces")).to_have_text("No recent trace fits.")
    page.fill("#route", "/product")
    expect(page.locator("#traces button").nth(5)).to_be_attached()
    expect(page.locator("#traces button", has_not_text="GET /product")).to_have_count(0)
    page.fill("#route", "")

    def await_news():
        with page.expect_response("**/state.json*"):
            pass
        with page.expect_response("**/state.json*"):
            pass

    page.locator("#traces button").first.focus()
    focused = []
    for _ in range(5):
        focused.append(page.evaluate("document.activeElement.dataset.key"))
        await_news()
        assert page.evaluate("document.activeElement.dataset.key") == focused[-1]
        page.keyboard.press("Tab")
    assert len(set(focused)) == 5 and all(focused), focused
    page.locator("#methods tr", has_text="Catalog.get").select_text()
    selected = page.evaluate("getSelection().toString()")
    page.evaluate("document.getElementById('traces').scrollTop = 40")
    await_news()
    assert "Catalog.get" in selected and page.evaluate("getSelection().toString()") == selected
    assert page.evaluate("document.getElementById('traces').scrollTop") >= 40

    page.check("#pause")
    page.evaluate("getSelection().empty()")
    page.get_by_role("button", name="Calls/s").click()
    rates = [float(rate) for rate in page.locator("#methods td:nth-child(2)").all_inner_texts()]
    assert rates == sorted(rates, reverse=True) and rates[0] > rates[-1], rates
    lists = page.locator("#traces, #methods").all_inner_texts()
    await_news()
    assert page.locator("#traces, #methods").all_inner_texts() == lists
    page.uncheck("#pause")

    for width in [375, 1024, 1200, 1280]:
        page.set_viewport_size({"width": width, "height": 1000})
        assert page.locator("#logs td:last-child").first.bounding_box()["width"] > 250, width
        assert page.evaluate("document.documentElement.scrollWidth") <= width, width
        methods, section = page.locator("#methods").bounding_box(), page.locator("section").nth(1).bounding_box()
        assert width == 375 or methods["x"] + methods["width"] < section["x"] + section["width"], width

    print("suspend the dashboard")
    expect(page.locator("#summary")).to_contain_text("Stale for")
    assert page.title().startswith("Stale") and page.evaluate("getComputedStyle(document.querySelector('main')).opacity") != "1"
    print("freeze recommendations")
    expect(page.locator("#troubles")).to_contain_text("recommendations is down")
    reason = page.locator("#troubles").inner_text()
    assert "no answer" in reason and "tls" not in reason and "slot" not in reason, reason
    expect(page.locator("#traces button", has_text="Part of a trace").first).to_contain_text("unfinished")
    print("thaw recommendations")
    expect(page.locator("#summary")).to_have_text("All 11 ready")
    page.evaluate("scrollTo(0, 0)")

    print("kill ads")
    expect(page.locator("#summary")).to_have_text("1 of 11 not ready")
    expect(page.locator("#troubles")).to_contain_text("ads is down")
    expect(page.locator("#methods .error", has_text="Ads.pick")).to_be_visible()
    if path := os.environ.get("WEAVER_SCREENSHOT"):
        page.screenshot(path=path, full_page=True, clip={"x": 0, "y": 0, "width": 1280, "height": 1100})
    assert not (overlaps := page.evaluate(OVERLAPS)), overlaps
    assert not faults, faults
