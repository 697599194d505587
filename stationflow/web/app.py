"""The routes of the status page."""

import secrets
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from importlib.resources import files
from threading import BoundedSemaphore
from typing import Any
from urllib.parse import quote

import xxhash
from prometheus_client import generate_latest
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from stationflow.alerting.overview import status_json
from stationflow.core.batch import SECOND
from stationflow.core.errors import ServiceError, UserError
from stationflow.core.names import nearest
from stationflow.core.times import as_datetime
from stationflow.health.verdicts.station_details import UnknownStationError, find_station
from stationflow.record.document import render
from stationflow.web.accounts.gate import Gate, here, local, read_form, require_session
from stationflow.web.accounts.users import Users
from stationflow.web.actions import ACTIONS, act, key_of
from stationflow.web.cache import Cache
from stationflow.web.downloads import BUSY, Download, take_turn
from stationflow.web.hapi.routes import Hapi
from stationflow.web.metrics import StatusCollector
from stationflow.web.pages import incidents, network, report, station
from stationflow.web.pages.download import csv_of
from stationflow.web.pages.station_data import Choice
from stationflow.web.rendering import environment
from stationflow.web.settings import WebSettings
from stationflow.web.source import Snapshot, Source

_STATIC = {
    "style.css": ("web/static", "text/css"),
    "plots.css": ("web/static", "text/css"),
    "report.css": ("record/templates", "text/css"),
    "live.js": ("web/static", "text/javascript"),
    "pointing.js": ("web/static", "text/javascript"),
    "icon.svg": ("web/static", "image/svg+xml"),
}
_METRICS = "text/plain; version=0.0.4"
_SAME_FORM_S, _ACTION_S = 3600, 15

_Context = Callable[[Source, Snapshot, Mapping[str, str]], dict[str, Any]]


def create_app(settings: WebSettings, source: Source) -> ASGIApp:
    site, source.tiles = _Site(settings, source), settings.tiles
    gate = Gate(settings, Users(settings.users_path(source.home)), source.clock, site.sign_in)
    app = Starlette(
        routes=[
            Route("/", partial(site.page, "network.html", network.context)),
            Route("/station/{name:path}", partial(site.page, "station.html", station.context)),
            Route("/incidents", partial(site.page, "incidents.html", incidents.context)),
            Route("/report", partial(site.page, "report_page.html", report.context)),
            Route("/report.html", site.report_file),
            Route("/download/{name:path}", site.download),
            Route("/actions/{kind}", site.action, methods=["POST"]),
            Route("/api/status", site.api_status),
            Route("/api/incidents", site.api_incidents),
            Route("/metrics", site.metrics),
            Route("/healthz", site.healthz),
            Route("/readyz", site.readyz),
            Route("/static/{name}", site.static),
            *gate.routes,
            *Hapi(settings, source, site.turns, site.hapi_landing).routes,
        ],
        middleware=[Middleware(GZipMiddleware, compresslevel=4)],
        exception_handlers={UserError: site.error, HTTPException: site.error},
    )
    app.router.redirect_slashes = False  # A redirect would lose the sub-path.
    return gate.around(app)


class _Site:
    def __init__(self, settings: WebSettings, source: Source) -> None:
        self._settings, self._source = settings, source
        self._static = {
            name: files("stationflow").joinpath(f"{folder}/{name}").read_bytes()
            for name, (folder, _) in _STATIC.items()
        }
        self._templates = environment(settings)
        self._version = xxhash.xxh32_hexdigest(b"".join(self._static.values()))
        self._sent = Cache(_SAME_FORM_S, lambda: source.clock() / SECOND)
        """The outcomes of the latest forms, so that a form that is sent twice acts once."""
        self.turns = BoundedSemaphore(settings.hapi_downloads)

    def page(self, template: str, context: _Context, request: Request) -> Response:
        snapshot = self._source.snapshot()
        if snapshot.network is None:
            snapshot.require_fresh(self._source.clock())
        values = context(self._source, snapshot, _query(request))
        return self._render(request, template, snapshot, **values)

    async def sign_in(self, request: Request, status: int, **values: Any) -> Response:
        return self._render(request, "sign_in.html", None, status=status, **values)

    def hapi_landing(self, request: Request) -> Response:
        return self._render(request, "hapi.html", self._source.snapshot())

    def report_file(self, request: Request) -> Response:
        self._fresh_snapshot()
        found = report.chosen_report(self._source, request.query_params)
        name = f"report-{as_datetime(int(found.edges[0])):%Y-%m}.html"
        return HTMLResponse(render(found), headers=_attachment(name))

    def download(self, request: Request) -> Response:
        if not self._settings.hapi_downloads:
            raise HTTPException(404, "Downloads are switched off.")
        snapshot, query = self._fresh_snapshot(), _query(request)
        choice = Choice(
            self._source, snapshot, find_station(snapshot.verdicts, query["name"]), query
        )
        with ExitStack() as ending:
            if not take_turn(self.turns, ending):
                raise HTTPException(503, BUSY, {"Retry-After": "10"})
            body = ending.enter_context(closing(csv_of(choice, self._settings.hapi_values)))
            ends = (f"{as_datetime(each):%Y%m%dT%H%M%S}" for each in choice.span.ends)
            answer = Download(body, "text/csv", ending.pop_all())
        answer.headers.update(_attachment(f"{'_'.join([query['name'], *ends])}.csv"))
        return answer

    async def action(self, request: Request) -> Response:
        if (kind := request.path_params["kind"]) not in ACTIONS:
            raise HTTPException(404)
        form, done, status, error = await read_form(request), None, 200, ""
        try:
            session = require_session(request, form)
            self._sent.forget(lambda _, outcome: outcome.done() and bool(outcome.exception()))
            once = partial(act, self._source, kind, form, session.name)
            key = kind, key_of(form)
            done = await run_in_threadpool(self._sent.get, key, once, _ACTION_S)
        except HTTPException as refusal:
            status, error = refusal.status_code, refusal.detail
        except UserError as refusal:
            status, error = 503 if isinstance(refusal, ServiceError) else 400, str(refusal)
        values = {"done": done, "error": error, "here": local(form.get("next", ""))}
        values["typed"] = form.get("text") or form.get("note")
        return self._render(request, "outcome.html", None, status=status, **values)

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
        return Response(self._static[name], headers=headers, media_type=_STATIC[name][1])

    def error(self, request: Request, error: Exception) -> Response:
        # An error of an open route must not show the network to a stranger.
        is_stranger = self._settings.require_login and not request.scope["visitor"].session
        snapshot = None if is_stranger else self._source.snapshot()
        status, message, similar, headers = 400, str(error), [], None
        if isinstance(error, HTTPException):
            status, message, headers = error.status_code, error.detail, error.headers
        elif isinstance(error, ServiceError):
            status = 503
        elif isinstance(error, UnknownStationError):
            status, similar = 404, nearest(error.station, snapshot.verdicts if snapshot else ())
        if request.scope["path"].startswith("/api/"):
            return JSONResponse({"error": message}, status, headers)
        if isinstance(error, UnknownStationError):
            message = f"There is no station “{error.station}”."
        values = {"status": status, "message": message, "similar": similar}
        answer = self._render(request, "error.html", snapshot, **values)
        answer.headers.update(headers or {})
        return answer

    def _fresh_snapshot(self) -> Snapshot:
        (snapshot := self._source.snapshot()).require_fresh(self._source.clock())
        return snapshot

    def _render(
        self, request: Request, template: str, snapshot: Snapshot | None, /, **values: Any
    ) -> Response:
        """Without a snapshot, the page tells nothing of the network."""
        now, visitor = self._source.clock(), request.scope["visitor"]
        common = {"visitor": visitor, "here": here(request), "once": secrets.token_hex(8)}
        html = self._templates.get_template(template).render(
            common | values,
            snapshot=snapshot or Snapshot(),
            now=now,
            trouble=snapshot.trouble(now) if snapshot else "",
            version=self._version,
        )
        # In a frame, another site could lure a user to tap. A reader's page may be framed.
        is_closed = visitor.session or snapshot is None
        headers = {"X-Frame-Options": "SAMEORIGIN"} if is_closed else None
        return HTMLResponse(html, values.get("status", 200), headers)


def _query(request: Request) -> dict[str, str]:
    """A request's parameters, with the `name` of its path."""
    query = {"name": "", **request.query_params}
    return query | {"name": request.path_params.get("name") or query["name"]}


def _attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}"}
