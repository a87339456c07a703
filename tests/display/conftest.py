"""A browser for each module that wants one. Playwright's event loop must not outlive that module."""

import pytest

from benchmarks.browser import Visitor, chromium


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def visitor(browser):
    tab = Visitor(browser)
    yield tab
    tab.page.close()
    assert tab.problems == []
