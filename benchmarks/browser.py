"""The quicklook command and Chromium, on loopback."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import sync_playwright

from .harness import until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE = 180  # seconds; the first exposure may wait for the kernels to compile
_FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
          "--disable-component-update", "--disable-sync"]  # fmt: skip
_COMMAND = [sys.executable, "-c", "from scales_dask.cli import main; main()"]


@contextmanager
def _running(command, log, environment):
    with log.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=subprocess.STDOUT, env=os.environ | environment)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        finally:
            process.kill()


@contextmanager
def quicklook(log, *arguments, **environment):
    """Run the command. The process has the page's `url`, if it serves one."""
    with _running([*_COMMAND, "quicklook", "--port", "0", *map(str, arguments)], log, environment) as process:
        started = until(
            lambda: re.search(r"page is at (\S+)\n|Watching", log.read_text()) or process.poll() is not None, "a start"
        )
        assert process.poll() is None, log.read_text()
        process.url = started[1]
        yield process


@contextmanager
def chromium(program=CHROMIUM):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS)
        yield browser
        browser.close()


class Visitor:
    """A browser tab that notes each error and dialog, and refuses and notes each request that would leave loopback."""

    def __init__(self, browser):
        self.problems, self.requests = [], []
        self.page = page = browser.new_page(viewport={"width": 1600, "height": 900})
        page.set_default_timeout(1000 * PATIENCE)
        page.on("console", lambda message: message.type == "error" and self.problems.append(message.text))
        page.on("pageerror", lambda error: self.problems.append(str(error)))
        page.on("dialog", lambda dialog: (self.problems.append("a dialog opened"), dialog.dismiss()))
        page.on("websocket", lambda socket: self.requests.append(socket.url))
        page.route("**/*", self._route)

    def _route(self, route):
        url = urlsplit(route.request.url)
        self.requests.append(route.request.url)
        if url.scheme == "file" or url.hostname == "127.0.0.1":
            route.continue_()
        else:
            self.problems.append(f"a request for {route.request.url}")
            route.abort()

    def model(self, name, expression):
        """A JavaScript expression in `m`, the Bokeh model of this name, as the browser has it."""
        return self.page.evaluate(_about(name, expression))

    def wait(self, name, condition):
        self.page.wait_for_function(_about(name, condition), polling=20)

    def screen(self, name, x, y):
        """Where on the screen a plot shows the point (x, y)."""
        view = "Bokeh.index.find_one(m)"
        self.wait(name, f"{view}?.has_finished()")
        return self.model(
            name,
            f"(v => [v.el.getBoundingClientRect().x + v.frame.x_scale.compute({x}),"
            f" v.el.getBoundingClientRect().y + v.frame.y_scale.compute({y})])({view})",
        )

    def click(self, name, x, y):
        self.page.mouse.click(*self.screen(name, x, y))


def _about(name, expression):
    return f"() => {{ const m = window.Bokeh?.documents[0]?.get_model_by_name('{name}'); return m && ({expression}) }}"
