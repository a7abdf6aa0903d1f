"""Pays in the shop at ADDRESS as careless visitors do, in headless Chromium."""

import re
import shutil
import sys
from decimal import Decimal

from playwright.sync_api import expect, sync_playwright

origin = f"http://{sys.argv[1]}"
expect.set_options(timeout=20_000)


def put(page, product, quantity=1):
    page.goto(f"{origin}/product/{product}")
    page.get_by_label("Quantity").fill(str(quantity))
    page.get_by_role("button", name="the cart").click()
    expect(page.locator("h1")).to_have_text("Your cart")


def pay(page):
    # A call's deadline is 30 s, which a visitor must not wait for.
    page.get_by_role("button", name="Pay").click(timeout=20_000)


with sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    tabs = browser.new_context()
    page, other = tabs.new_page(), tabs.new_page()

    put(page, "mug")
    form = page.evaluate("Object.fromEntries(new FormData(document.forms[document.forms.length - 1]))")
    page.get_by_label("Card").fill("4242 4242 4242 4241")
    pay(page)
    expect(page.locator("#status")).to_contain_text("did not go through")
    page.go_back()
    page.get_by_label("Card").fill(form["card"])
    pay(page)
    expect(page.locator("#status")).to_contain_text("on its way")
    again = tabs.request.post(f"{origin}/checkout", form=form)
    assert again.url == page.url, (again.url, page.url)

    # In another tab, the goods give way to others of the same price.
    put(page, sys.argv[2], int(sys.argv[3]))
    price = page.get_by_role("button", name="Pay").inner_text()
    page.get_by_label("Address").fill("7 Real Road")
    other.goto(f"{origin}/cart")
    other.get_by_role("button", name="remove").click()
    put(other, sys.argv[4], int(sys.argv[5]))
    expect(other.get_by_role("button", name="Pay")).to_have_text(price)
    pay(page)
    expect(page.get_by_role("alert")).to_contain_text("has changed")
    expect(page.get_by_label("Address")).to_have_value("7 Real Road")
    page.get_by_role("button", name="remove").click()

    page.get_by_role("button", name="GBP").click()
    for product in sys.argv[6:]:
        put(page, product)
        *lines, total = (Decimal(amount) for amount in re.findall(r"GBP (\S+)", page.locator("table").inner_text()))
        assert sum(lines) == total, (lines, total)

    print("freeze email")
    sys.stdin.readline()
    pay(page)
    expect(page.locator("#status")).to_contain_text("will be shipped shortly")
    put(page, "mug")
    pay(page)
    expect(page.get_by_role("alert")).to_contain_text("An earlier order of yours is not finished")
    expect(page.locator("header")).to_contain_text("Cart (1)")

    assert page.goto(f"{origin}/nowhere").status == 404
    expect(page.locator("main")).to_contain_text("no such page")
    assert "could not read" in tabs.request.post(f"{origin}/cart", form={"quantity": "many"}).text()
    print("kill carts")
    sys.stdin.readline()
    assert page.goto(origin).status >= 500
    expect(page.locator("main")).to_contain_text("wrong on our side")
