"""The routes of the status page."""

from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Any

import xxhash
from prometheus_client import generate_latest
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from stationflow.alerting.overview import status_json
from stationflow.core.errors import ServiceError, UserError
from stationflow.core.names import nearest
from stationflow.health.verdicts.station_details import UnknownStationError
from stationflow.web.hapi.routes import Hapi
from stationflow.web.metrics import StatusCollector
from stationflow.web.pages import incidents, network, station
from stationflow.web.rendering import environment
from stationflow.web.settings import WebSettings
from stationflow.web.source import Snapshot, Source

_STATIC = {"style.css": "text/css", "live.js": "text/javascript", "icon.svg": "image/svg+xml"}
_METRICS = "text/plain; version=0.0.4"

_Context = Callable[[Source, Snapshot, Mapping[str, str]], dict[str, Any]]


def create_app(settings: WebSettings, source: Source) -> Starlette:
    site = _Site(settings, source)
    app = Starlette(
        routes=[
            Route("/", site.network),
            Route("/station/{name:path}", site.station),
            Route("/incidents", site.incidents),
            Route("/api/status", site.api_status),
            Route("/api/incidents", site.api_incidents),
            Route("/metrics", site.metrics),
            Route("/healthz", site.healthz),
            Route("/readyz", site.readyz),
            Route("/static/{name}", site.static),
            *Hapi(settings, source, site.hapi_landing).routes,
        ],
        middleware=[Middleware(GZipMiddleware, compresslevel=4)],
        exception_handlers={UserError: site.error, HTTPException: site.error},
    )
    app.router.redirect_slashes = False  # A redirect would lose the sub-path.
    return app


class _Site:
    def __init__(self, settings: WebSettings, source: Source) -> None:
        self._source = source
        folder = files("stationflow.web") / "static"
        self._static = {name: (folder / name).read_bytes() for name in _STATIC}
        self._templates = environment(settings.sub_path)
        self._version = xxhash.xxh32_hexdigest(b"".join(self._static.values()))

    def network(self, request: Request) -> Response:
        return self._page("network.html", network.context, request.query_params)

    def station(self, request: Request) -> Response:
        query = {"name": "", **request.query_params}
        query["name"] = request.path_params["name"] or query["name"]
        return self._page("station.html", station.context, query)

    def incidents(self, request: Request) -> Response:
        return self._page("incidents.html", incidents.context, request.query_params)

    def hapi_landing(self) -> str:
        return self._render("hapi.html", self._source.snapshot())

    def api_status(self, _: Request) -> Response:
        snapshot = self._fresh_snapshot()
        verdicts = snapshot.verdicts.values()
        return JSONResponse([status_json(verdict, snapshot.overview) for verdict in verdicts])

    def api_incidents(self, request: Request) -> Response:
        found = incidents.chosen_incidents(
            self._source, self._fresh_snapshot(), request.query_params
        )
        return JSONResponse([incident.as_json() for incident in found])

    def metrics(self, _: Request) -> Response:
        collector = StatusCollector(self._source.snapshot(), self._source.clock())
        return Response(generate_latest(collector), media_type=_METRICS)

    def healthz(self, _: Request) -> Response:
        return PlainTextResponse("alive\n")

    def readyz(self, _: Request) -> Response:
        trouble = self._source.snapshot().trouble(self._source.clock())
        return PlainTextResponse(f"{trouble or 'ready'}\n", 503 if trouble else 200)

    def static(self, request: Request) -> Response:
        if (name := request.path_params["name"]) not in _STATIC:
            raise HTTPException(404)
        # Pages ask for these with their digest, so a browser may keep them.
        headers = {"Cache-Control": "max-age=31536000, immutable"}
        return Response(self._static[name], headers=headers, media_type=_STATIC[name])

    def error(self, request: Request, error: Exception) -> Response:
        snapshot = self._source.snapshot()
        status, message, similar, headers = 400, str(error), [], None
        if isinstance(error, HTTPException):
            status, message, headers = error.status_code, error.detail, error.headers
        elif isinstance(error, ServiceError):
            status = 503
        elif isinstance(error, UnknownStationError):
            status, similar = 404, nearest(error.station, snapshot.verdicts)
        if request.scope["path"].startswith("/api/"):
            return JSONResponse({"error": message}, status, headers)
        if isinstance(error, UnknownStationError):
            message = f"There is no station “{error.station}”."
        html = self._render("error.html", snapshot, status=status, message=message, similar=similar)
        return HTMLResponse(html, status, headers)

    def _fresh_snapshot(self) -> Snapshot:
        (snapshot := self._source.snapshot()).require_fresh(self._source.clock())
        return snapshot

    def _page(self, template: str, context: _Context, query: Mapping[str, str]) -> Response:
        snapshot = self._source.snapshot()
        if snapshot.network is None:
            snapshot.require_fresh(self._source.clock())
        values = context(self._source, snapshot, query)
        return HTMLResponse(self._render(template, snapshot, **values))

    def _render(self, template: str, snapshot: Snapshot, **values: Any) -> str:
        now = self._source.clock()
        return self._templates.get_template(template).render(
            values, snapshot=snapshot, now=now, trouble=snapshot.trouble(now), version=self._version
        )
