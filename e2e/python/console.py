"""Watches a cluster in real Chromium. Takes the console's URL, the password, and the Redis address.

With E2E_SCREENSHOTS naming a folder, it leaves pictures there.
"""

import os
import random
import re
import shutil
import sys
import threading
import time

import boto3
import redis
from playwright.sync_api import expect, sync_playwright

url, password, resp = sys.argv[1:]
HOT_KEY = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=120_000)
cache = redis.Redis.from_url(f"redis://{resp}", password=password)


def read_for_a_while():
    tenant = redis.Redis.from_url(f"redis://{resp}", username="search", password="searching")
    for n in range(3000):
        batch = cache.pipeline(transaction=False)
        for _ in range(40):
            batch.get(HOT_KEY).get(f"page:{random.randrange(9000)}")
        batch.execute()
        tenant.get(n % 400) or tenant.set(n % 400, "r" * 2000)
        time.sleep(0.05)


def fill(keys):
    for start in range(keys.start, keys.stop, 100):
        cache.mset({f"page:{n}": "x" * 2000 for n in range(start, start + 100)})
        time.sleep(0.05)


def sign_in(page, password):
    page.get_by_label("password").fill(password)
    page.get_by_role("button", name="Sign in").click()


def photograph(page, name):
    for width, shape in ((1280, "wide"), (950, "middle"), (390, "narrow")):
        page.set_viewport_size({"width": width, "height": 800})
        backgrounds = set()
        for scheme in ("light", "dark"):
            page.emulate_media(color_scheme=scheme)
            backgrounds.add(page.evaluate("() => getComputedStyle(document.body).backgroundColor"))
            if folder := os.environ.get("E2E_SCREENSHOTS"):
                page.screenshot(path=f"{folder}/{name}-{shape}-{scheme}.png", full_page=True)
        assert len(backgrounds) == 2
        # A migration's longer state may need scrolling for a moment.
        parts, fit = page.locator("html, section > div"), "p => p.scrollWidth <= p.clientWidth"
        looks = (
            time.sleep(n / 10) or parts.evaluate_all(f"all => all.every({fit})") for n in range(20)
        )
        assert any(looks), f"something is cut off at {width} px"


def watch(page):
    page.goto(url)
    expect(page.get_by_label("password")).to_be_visible()
    assert "demo" not in page.content()
    for wrong, reason in (("wrong é", "The password is wrong"), ("searching", "tenant's password")):
        sign_in(page, wrong)
        expect(page.get_by_role("alert")).to_contain_text(reason)
    photograph(page, "sign-in")
    sign_in(page, password)
    expect(page.get_by_role("status")).to_have_text("Ready")
    owners = page.locator("#keys-ring .owned")
    expect(owners).to_have_count(1)

    cache.set(HOT_KEY, "hot")
    threading.Thread(target=read_for_a_while, daemon=True).start()
    fill(range(2000))
    expect(page.locator("#hot-keys code")).to_have_text(HOT_KEY)
    expect(owners).to_have_count(1)
    threading.Thread(target=fill, args=[range(2000, 7000)], daemon=True).start()
    expect(owners.nth(1)).to_be_attached()
    expect(page.locator("#keys-ring .moved").first).to_be_attached()
    for section, text in {
        "keys-cohorts": r"demo-cohort-1.*MiB of 16 MiB",
        "decisions": r"launched demo-cohort-1: demo-cohort-0 is past its threshold",
        "moves": r"\d slots from demo-cohort-0 to demo-cohort-1",
        "keys-curve": r"[\d.]+% with \d cohorts, as marked.*with one fewer.*earning nothing",
        "rate": r"second\s*[1-9]",
        "hits": r"ratio\s*[\d.]+%",
        "latency": r"[\d.]+ ms median",
        "tenants": r"search[\d.]+ KiB of 4 MiB",
        "origins": r"origins/a.*Up",
    }.items():
        expect(page.locator(f"#{section}")).to_contain_text(re.compile(text))
    expect(page.locator("#keys-curve .present")).to_be_attached()
    photograph(page, "console")

    page.context.set_offline(True)
    expect(page.get_by_role("status")).to_have_text("No contact")
    page.context.set_offline(False)
    expect(page.get_by_role("status")).to_have_text("Ready")


boto3.client("s3").put_object(Bucket="media", Key="logo", Body=b"x" * 3_000_000)
with sync_playwright() as playwright:
    browser = playwright.chromium.launch(
        executable_path=shutil.which("chromium"),
        # It could otherwise call its makers.
        args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"],
    )
    page, asked, faults = browser.new_page(), [], []
    page.on("request", lambda request: asked.append((request.method, request.url)))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog))
    page.on("console", lambda message: faults.append(message.text))
    watch(page)
    assert all(method == "GET" and target.startswith(url) for method, target in asked), asked
    faults = [fault for fault in faults if not re.search("401|DISCONNECTED", str(fault))]
    assert not faults, faults
print("ok")
