import shutil
import threading
from contextlib import ExitStack, contextmanager

import pytest

from tests.web.stores import make_store
from thor_stream.web.access import Access
from thor_stream.web.server import Server

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="session")
def original(tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("web") / "s.sqlite")


@pytest.fixture
def store(original, tmp_path):
    """A copy to change."""
    return shutil.copy(original, tmp_path / "s.sqlite")


@contextmanager
def serving(store, access):
    server = Server(store, access, 0)
    thread = threading.Thread(target=server.run)
    address = server.address().rstrip("/")
    thread.start()
    try:
        yield address
    finally:
        server.stop()
        thread.join()


@pytest.fixture
def start(store):
    """Serves the store on loopback, and returns the address."""
    with ExitStack() as stack:
        yield lambda **access: stack.enter_context(serving(store, Access(**access)))


@pytest.fixture(scope="module")
def browser():
    """For a module only, since Playwright keeps an event loop running in this thread."""
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        pytest.skip("needs Chromium")
    playwright.expect.set_options(timeout=60_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture
def page(browser):
    """It fails the test if a script fails, or if anything is asked of another machine."""
    page, faults = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    page.on("request", lambda asked: asked.url.startswith(("http://127.0.0.1:", "file:")) or faults.append(asked.url))
    yield page
    page.close()
    assert not faults
