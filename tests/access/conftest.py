from tests.record.conftest import desk  # noqa: F401
from tests.web.conftest import serve  # noqa: F401
