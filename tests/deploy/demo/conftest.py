from tests.web.browser import chromium, page  # noqa: F401
