"""HTTP to one InfluxDB: credentials, TLS, and errors that say what to do."""

import json
from base64 import b64encode
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import urlencode

import urllib3
from influxdb_client import InfluxDBClient  # type: ignore[attr-defined]
from influxdb_client.rest import ApiException

from stationflow.core.errors import ServiceError, SetupError
from stationflow.core.settings_base import secret
from stationflow.store.influx.responses import Outcome, Response, classify
from stationflow.store.influx.settings import InfluxSettings

_MOST_CONNECTIONS = 80


class Connection:
    """A pool of HTTP connections to one InfluxDB. Safe to share between threads."""

    def __init__(self, settings: InfluxSettings) -> None:
        self.settings = settings
        self.where = f"InfluxDB at {settings.url}"
        self._client = InfluxDBClient(
            settings.url or "",
            timeout=int(settings.timeout_s * 1000),
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
            connection_pool_maxsize=_MOST_CONNECTIONS,
            retries=False,
        )

    @property
    def token(self) -> str | None:
        return secret(self.settings.token, self.settings.token_file)

    def call(
        self,
        method: str,
        path: str,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        body: object = None,
        form: Sequence[tuple[str, str]] | None = None,
    ) -> Response:
        try:
            http = self._client.api_client.call_api(  # type: ignore[no-untyped-call]
                f"{path}?{urlencode(query)}" if query else path,
                method,
                header_params={**(headers or {}), **self._credentials()},
                body=body,
                post_params=form,
                _preload_content=False,
                _return_http_data_only=True,
            )
            return Response(http.status, http.data, http.headers)
        except ApiException as error:
            if not error.status:
                return Response(0, str(error.reason).encode())
            return Response(error.status, error.body, error.headers)
        except (urllib3.exceptions.HTTPError, OSError) as error:
            return Response(0, _cause(error).encode())

    def json(self, response: Response) -> Any:
        """The body of a response that must have succeeded."""
        if not response.ok:
            raise self.error(response)
        try:
            return json.loads(response.body)
        except ValueError:
            raise self.broke_off() from None

    def broke_off(self) -> ServiceError:
        return ServiceError(f"{self.where} broke off its response")

    def error(self, response: Response) -> ServiceError:
        if response.status == 0:
            return ServiceError(f"{self.where} is unreachable ({response.text})")
        said = f"{response.status} {response.text}".strip()
        if classify(response) is Outcome.RETRY:
            return ServiceError(f"{self.where} answers {said}", response.retry_after_s)
        if response.status in (401, 403):
            return SetupError(
                f"{self.where} refuses our token or password, or their rights ({said}): "
                f"give one that may read and write {self.settings.database}"
            )
        return SetupError(f"{self.where} answers {said}: check the URL, database and org")

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _credentials(self) -> dict[str, str]:
        """The request's credentials.

        They are read each time, so a changed secret needs no restart.
        """
        if self.settings.username:
            password = secret(self.settings.password, self.settings.password_file) or ""
            pair = b64encode(f"{self.settings.username}:{password}".encode()).decode()
            return {"Authorization": f"Basic {pair}"}
        if (token := self.token) and not (token.isascii() and token.isprintable()):
            raise SetupError("the InfluxDB token holds characters that no token has")
        return {"Authorization": f"Token {token}"} if token else {}


def _cause(error: BaseException) -> str:
    while deeper := error.__cause__ or error.__context__:
        error = deeper
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
