"""HAPI's endpoints. Downloads are limited in size and in number, so that they starve nothing."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import chain, islice
from threading import BoundedSemaphore
from typing import Any

from starlette.requests import Request
from starlette.responses import (
    JSONResponse,
    RedirectResponse,
    Response,
)
from starlette.routing import Route

from stationflow.core.batch import EARLIEST, LATEST, Batch, Span
from stationflow.core.errors import ServiceError
from stationflow.store.catalog import read_positions, read_states, stored_fields
from stationflow.store.history import Selection, read_records
from stationflow.store.log import read_flags
from stationflow.store.retention.kept import pruned_until
from stationflow.web.downloads import BUSY, Download, take_turn
from stationflow.web.hapi.datasets import Dataset, Parameter
from stationflow.web.hapi.encoding import MEDIA_TYPES, encode
from stationflow.web.hapi.status import HapiError, envelope, parse_hapi_time
from stationflow.web.settings import WebSettings
from stationflow.web.source import Source

# HAPI 2 had other names, which a server of version 3 must still take.
_OLD_NAMES = {"id": "dataset", "time.min": "start", "time.max": "stop"}
_DEPTHS = ("dataset", "all")

Asked = Mapping[str, str]

log = logging.getLogger(__name__)


class Hapi:
    """The endpoints under `/hapi`."""

    def __init__(
        self,
        settings: WebSettings,
        source: Source,
        turns: BoundedSemaphore,
        landing: Callable[[Request], Response],
    ) -> None:
        self._settings, self._source = settings, source
        self._turns = turns
        self._landing = landing
        self._endpoints: dict[str, tuple[Callable[[Asked], Response], Sequence[str]]] = {
            "about": (self._about, ()),
            "capabilities": (self._capabilities, ()),
            "catalog": (self._catalog, ("depth", "resolve_references")),
            "info": (self._info, ("dataset", "parameters", "resolve_references")),
            "data": (self._data, ("dataset", "parameters", "start", "stop", "format", "include")),
        }

    @property
    def routes(self) -> list[Route]:
        paths = ("/hapi", "/hapi/{name:path}") if self._settings.hapi_downloads else ()
        return [Route(path, self._answer) for path in paths]

    def _answer(self, request: Request) -> Response:
        name = request.path_params.get("name", "")
        if request.scope["path"].endswith("/") and name.rstrip("/") in ("", *self._endpoints):
            last, query = name.rstrip("/") or "hapi", request.url.query
            return RedirectResponse(f"../{last}{'?' * bool(query)}{query}", 301)
        if not name:
            return self._landing(request)
        try:
            if name not in self._endpoints:
                raise HapiError(1400, "There is no such endpoint")
            endpoint, known = self._endpoints[name]
            pairs = [(_OLD_NAMES.get(k, k), v) for k, v in request.query_params.multi_items()]
            if any(key not in known for key, _ in pairs):
                raise HapiError(1401)
            if len(asked := dict(pairs)) < len(pairs):
                raise HapiError(1400, "A parameter of the request is given twice")
            if asked.get("resolve_references", "true") not in ("true", "false"):
                raise HapiError(1412)
            return endpoint(asked)
        except HapiError as error:
            headers = {"Retry-After": "10"} if error.http_status == 503 else None
            return JSONResponse(envelope(error.code, str(error)), error.http_status, headers)
        except ServiceError as error:
            log.warning("a HAPI request failed: %s", error)
            return JSONResponse(envelope(1501, "The database does not answer"), 500)

    def _about(self, _: Asked) -> Response:
        contact = self._settings.hapi_contact
        facts = {"id": self._source.influx.settings.database, "title": "stationflow"}
        return JSONResponse(envelope() | facts | {"contact": contact})

    def _capabilities(self, _: Asked) -> Response:
        facts = {"outputFormats": [*MEDIA_TYPES], "catalogDepthOptions": [*_DEPTHS]}
        return JSONResponse(envelope() | facts)

    def _catalog(self, asked: Asked) -> Response:
        if (depth := asked.get("depth", "dataset")) not in _DEPTHS:
            raise HapiError(1413)
        datasets = [*self._datasets().values()]
        items: list[dict[str, Any]] = [{"id": each.id, "title": each.title} for each in datasets]
        if depth == "all":
            infos = self._infos([(each, each.parameters) for each in map(self._filled, datasets)])
            items = [item | {"info": info} for item, info in zip(items, infos, strict=True)]
        return JSONResponse(envelope() | {"catalog": items})

    def _info(self, asked: Asked) -> Response:
        return JSONResponse(envelope() | self._infos([self._chosen(asked)])[0])

    def _data(self, asked: Asked) -> Response:
        dataset, parameters = self._chosen(asked)
        if not {"start", "stop"} <= asked.keys():
            raise HapiError(1400, "A request for data needs a start and a stop")
        start, stop = parse_hapi_time(asked["start"], 1402), parse_hapi_time(asked["stop"], 1403)
        if start >= stop:
            raise HapiError(1404)
        if (form := asked.get("format", "csv")) not in MEDIA_TYPES:
            raise HapiError(1409)
        if asked.get("include", "header") != "header":
            raise HapiError(1410)
        # All fields are read, so that any choice of parameters gives the same records.
        state, influx = dataset.state, self._source.influx
        fields = [*dict.fromkeys(name for each in dataset.parameters for name in each.fields)]
        records = (min(stop, state.newest) - max(start, state.oldest)) // (
            state.interval or stop - start
        )
        if records * len(fields) > (most := self._settings.hapi_values):
            raise HapiError(1408, f"Ask for at most {most // len(fields):,} records at a time")
        with ExitStack() as ending:
            if not take_turn(self._turns, ending):
                raise HapiError(1500, BUSY, 503)
            flags = read_flags(influx, state.station).get(state.station, ())
            chosen = Selection(state, fields, start, stop, flags)
            batches = ending.enter_context(closing(read_records(influx, chosen)))
            first: list[Batch] = [*islice(batches, 1)]
            header = None
            if form == "json" or "include" in asked:
                info = self._infos([(dataset, parameters)])[0]
                header = envelope(1200 if first else 1201) | info | {"format": form}
            body = encode(form, header, chosen, parameters, chain(first, batches))
            return Download(body, MEDIA_TYPES[form], ending.pop_all())

    def _chosen(self, asked: Asked) -> tuple[Dataset, list[Parameter]]:
        if "dataset" not in asked:
            raise HapiError(1400, "The request names no dataset")
        if not (dataset := self._datasets().get(asked["dataset"])):
            raise HapiError(1406)
        dataset = self._filled(dataset)
        return dataset, dataset.chosen(asked.get("parameters", ""))

    def _filled(self, dataset: Dataset) -> Dataset:
        read = partial(
            stored_fields, self._source.influx, Span(dataset.state.series, EARLIEST, LATEST)
        )
        return Dataset(
            dataset.state, self._source.cache.get(("fields", dataset.id), read, wait_s=300)
        )

    def _datasets(self) -> dict[str, Dataset]:
        def read() -> dict[str, Dataset]:
            found = sorted(map(Dataset, read_states(self._source.influx)), key=lambda each: each.id)
            return {each.id: each for each in found if each.parameters}

        return self._source.cache.get(("hapi",), read)

    def _infos(self, chosen: Sequence[tuple[Dataset, Sequence[Parameter]]]) -> list[dict[str, Any]]:
        influx, policy = self._source.influx, self._source.policy
        positions = self._source.cache.get(("positions",), lambda: read_positions(influx))
        pruned, found = pruned_until(influx, [each.state.series for each, _ in chosen]), []
        for (dataset, parameters), until in zip(chosen, pruned, strict=True):
            position = policy.station(station := dataset.state.station).position or positions.get(
                station
            )
            found.append(dataset.info(parameters, max(dataset.state.oldest, until), position))
        return found
