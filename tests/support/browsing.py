"""Pages in Chromium, with no network."""

import csv
import io
from pathlib import Path

HOSTILE = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "$\\frac{$ 风电"]


def cells(place):
    """The texts of a table's body, row by row."""
    return [row.split("\t") for row in place.locator("tbody tr").all_inner_texts()]


def figure(text):
    return float(text.replace(",", ""))


class Tab:
    """It refuses any request but those for its own address, and keeps all that goes wrong."""

    def __init__(self, browser, address, width=1000):
        self.page = page = browser.new_page(viewport={"width": width, "height": 900})
        self.faults, own = (
            [],
            address if "://" in str(address) else Path(address).absolute().as_uri(),
        )
        page.set_default_timeout(30_000)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happened: self.faults.append(str(happened)))

        def route(wanted):
            if wanted.request.url.startswith(own):
                wanted.continue_()
            else:
                self.faults.append(wanted.request.url)
                wanted.abort()

        page.route("**/*", route)
        page.goto(own)

    def section(self, title):
        return self.page.locator("section", has=self.page.locator("h2", has_text=title)).first

    def point(self, target, across=0.5, down=0.5):
        """Moves the mouse to that share of its width and height, and gives the tooltip's words."""
        target.scroll_into_view_if_needed()
        self.page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
        box = target.bounding_box()
        self.page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
        tip = self.page.locator("#tip")
        return " ".join(tip.inner_text().split()) if tip.is_visible() else ""

    def hover(self, title, across=0.5, down=0.5):
        return self.point(self.section(title).locator(".u-over").last, across, down)

    def download(self, title, which=-1):
        """The text of one of the section's downloads. Its name is then in `saved_as`."""
        with self.page.expect_download() as saved:
            self.section(title).get_by_role("button", name="CSV").nth(which).click()
        self.saved_as = saved.value.suggested_filename
        return Path(saved.value.path()).read_text(encoding="utf-8")

    def records(self, title, which=-1):
        return list(csv.DictReader(io.StringIO(self.download(title, which))))

    def search(self, text):
        """What the look-up offers."""
        self.page.fill("#search", text)
        return self.page.locator(".found button").all_inner_texts()

    def assert_sound(self):
        assert self.faults == []
        assert self.page.locator("img").count() == 0
        assert self.page.locator("script").count() <= 2
        assert self.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
