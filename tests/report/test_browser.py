import shutil

import pytest

from tests.report import plants

CHROMIUM = shutil.which("chromium")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
VIEWS = "charts.map(chart => [chart.scales.x.min, chart.scales.x.max])"


@pytest.mark.services
@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")
def test_the_report_draws_and_zooms_offline_without_an_error(tmp_path):
    sync_playwright = pytest.importorskip("playwright.sync_api").sync_playwright
    path = tmp_path / "report.html"
    plants.result(plants.ODD_NAMES, "Asia/Tokyo").save_report(path)
    complaints, requests = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        page = browser.new_page(timezone_id="America/Chicago", offline=True)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.locator("#plots canvas").nth(3).wait_for()
        assert plants.ODD_NAMES[1] in page.inner_text("h1")
        assert page.locator("#stray").count() == 0
        whole = page.evaluate(VIEWS)
        start, stop = whole[0]

        page.locator("#plots .u-over").first.scroll_into_view_if_needed()
        box = page.locator("#plots .u-over").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 20)
        assert page.inner_text("#plots output").startswith("2024-01-01 00:05:")  # the plant's clock
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 20, steps=3)
        page.mouse.up()
        dragged = [start + (stop - start) / 4, start + (stop - start) / 2]
        assert page.evaluate(VIEWS) == [pytest.approx(dragged, rel=0, abs=5)] * 4

        page.click("#episodes button >> nth=1")
        low, high = page.evaluate(VIEWS)[0]
        assert 400 < low - start < 600 < 700 < high - start < 900
        assert page.inner_text(".card:visible h2").startswith("Episode 2 of 3")
        page.locator(".card:visible canvas").first.wait_for()
        page.click("#reset")
        assert page.evaluate(VIEWS) == whole
        browser.close()
    assert complaints == []
    assert requests == [path.as_uri()]
