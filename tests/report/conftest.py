import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no Chromium is on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])


class Reader:
    """A person with a report in a browser."""

    def __init__(self, page):
        self.page = page

    def open(self, folder="out"):
        self.page.goto(Path(folder, "report.html").resolve().as_uri())

    def point_of(self, row, column):
        """Where a cell of the first material's map is, from the map's corner."""
        canvas = self.page.locator("canvas").nth(1)
        box = canvas.bounding_box()
        rows, columns = int(canvas.get_attribute("height")), int(canvas.get_attribute("width"))
        return {"x": (column + 0.5) / columns * box["width"], "y": (row + 0.5) / rows * box["height"]}

    def click(self, row, column):
        self.page.locator("canvas").nth(1).click(position=self.point_of(row, column))

    def tap(self, row, column):
        self.page.locator("canvas").nth(1).tap(position=self.point_of(row, column))

    def position(self):
        return self.page.inner_text("#position")

    def fractions(self):
        return [float(text) for text in self.page.locator("#fractions td:nth-child(2)").all_inner_texts()]

    def table(self, selector):
        rows = self.page.locator(f"{selector} tr").all_inner_texts()
        return [row.strip().split("\t") for row in rows]

    def curve(self, selector):
        """The heights of a line's points, which rise as its values do."""
        points = self.page.get_attribute(selector, "d").replace("M", "L").split("L")[1:]
        return [-float(point.split()[1]) for point in points]

    def sees_whole(self, selector):
        """Whether nothing covers or clips the element's top and foot."""
        return self.page.locator(selector).evaluate(
            """node => {
                const box = node.getBoundingClientRect();
                const isOnTop = (y) => node.contains(document.elementFromPoint(box.left + 9, y));
                return isOnTop(box.top + 2) && isOnTop(box.bottom - 2);
            }"""
        )


def _reading(browser, **device):
    """No report may raise an error or ask the network for anything."""
    page = browser.new_page(**device)
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.endswith("/report.html") or faults.append(request.url))
    yield Reader(page)
    page.close()
    assert not faults


@pytest.fixture
def reader(browser):
    yield from _reading(browser)


@pytest.fixture
def phone(browser):
    yield from _reading(browser, viewport={"width": 390, "height": 750}, has_touch=True, is_mobile=True)
