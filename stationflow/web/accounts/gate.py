"""Who is asking: the sign-in, and the gate that turns away other sites and strangers."""

import logging
from base64 import b64decode
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import quote, urlsplit

import xxhash
from starlette.datastructures import QueryParams
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from stationflow.core.batch import SECOND
from stationflow.core.errors import UserError
from stationflow.core.links import query_string
from stationflow.web.accounts.passwords import Passwords, TooSoonError
from stationflow.web.accounts.sessions import Session, is_same, session_of
from stationflow.web.accounts.users import Users
from stationflow.web.settings import WebSettings

_OPEN = ("/healthz", "/readyz", "/login", "/logout")
_LONGEST_FORM = 64_000
_ELSEWHERE = "A form of another site cannot act here. If it is this page's own, set web.url.\n"
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="stationflow", charset="UTF-8"'}

Render = Callable[..., Awaitable[Response]]
"""Takes a request, a status and the values for the sign-in page."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Visitor:
    """The sender of a request, which handlers find in `scope["visitor"]`."""

    has_users: bool = False
    session: Session | None = None


class Gate:
    """Knows the users and their sessions."""

    def __init__(
        self, settings: WebSettings, users: Users, clock: Callable[[], int], render: Render
    ) -> None:
        self._settings, self._users, self._clock, self._render = settings, users, clock, render
        self._passwords, self._root = Passwords(clock), f"{quote(settings.sub_path)}/"
        # Browsers share cookies between the ports of a host.
        self._cookie = f"stationflow_{xxhash.xxh32_hexdigest(bytes(users.path.resolve()))}"
        self._signed_out: set[Session] = set()
        self._trouble = ""
        if settings.require_login and not self._hashes():
            log.warning(
                "web.require_login is set, but there is no user: run `stationflow users add`"
            )

    @property
    def routes(self) -> list[Route]:
        return [
            Route("/login", self._sign_in, methods=["GET", "POST"]),
            Route("/logout", self._sign_out, methods=["POST"]),
        ]

    def around(self, app: ASGIApp) -> ASGIApp:
        async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
            answer = await self._refusal(Request(scope)) or app
            await answer(scope, receive, send)

        return guarded

    def _hashes(self) -> dict[str, str]:
        """While the file cannot be read, there are no users."""
        try:
            hashes, self._trouble = self._users.hashes(), ""
        except UserError as error:
            if self._trouble != str(error):
                log.error("nobody can sign in: %s", error)
            hashes, self._trouble = {}, str(error)
        return hashes

    async def _refusal(self, request: Request) -> Response | None:
        hashes, path = self._hashes(), request.scope["path"]
        session = session_of(request.cookies.get(self._cookie, ""), hashes, self._clock())
        session = None if session in self._signed_out else session
        request.scope["visitor"] = Visitor(bool(hashes), session)
        if request.method == "POST" and self._is_from_elsewhere(request):
            return PlainTextResponse(_ELSEWHERE, 403)
        is_open = path in _OPEN or path.startswith(("/static/", "/actions/"))
        if session or is_open or not self._settings.require_login:
            return None
        wants_page = "text/html" in request.headers.get("accept", "")
        try:
            given = _basic(request.headers.get("authorization", ""))
            if given and await self._passwords.accepts(*given, hashes, _client(request)):
                return None
        except TooSoonError as error:
            if not wants_page:
                return JSONResponse({"error": str(error)}, 429, {"Retry-After": str(error.wait_s)})
        except UserError as error:
            return JSONResponse({"error": str(error)}, 503)
        if wants_page:
            return RedirectResponse(
                f"{self._root}login{query_string({'next': here(request)})}", 303
            )
        return JSONResponse({"error": "give a user's name and password"}, 401, _CHALLENGE)

    def _is_from_elsewhere(self, request: Request) -> bool:
        """Over plain HTTP, browsers tell only the origin. A proxy may drop the port of `Host`."""
        if site := request.headers.get("sec-fetch-site"):
            return site not in ("same-origin", "none")
        if not (origin := request.headers.get("origin")):
            return False
        ours = request.headers.get("host", ""), urlsplit(self._settings.url or "").netloc
        return origin.lower().partition("://")[2] not in [each.lower() for each in ours if each]

    async def _sign_in(self, request: Request) -> Response:
        form = await read_form(request) if request.method == "POST" else request.query_params
        name, hashes = form.get("name", "").strip(), self._hashes()
        page = {"next": form.get("next", ""), "name": name, "is_unreadable": bool(self._trouble)}
        if request.method != "POST":
            return await self._render(request, 200, error="", **page)
        try:
            password = form.get("password", "")
            if not await self._passwords.accepts(name, password, hashes, _client(request)):
                return await self._render(request, 403, error="Wrong name or password.", **page)
        except TooSoonError as error:
            refusal = await self._render(request, 429, error=str(error), **page)
            refusal.headers["Retry-After"] = str(error.wait_s)
            return refusal
        except UserError as error:
            return await self._render(request, 503, error=str(error), **page)
        session = Session.start(name, self._clock() + round(self._settings.session_s * SECOND))
        answer = RedirectResponse(self._root + local(form.get("next", "")), 303)
        answer.set_cookie(
            self._cookie,
            session.cookie(hashes),
            max_age=round(self._settings.session_s) + 1,
            path=self._root,
            secure=request.headers.get("origin", "").startswith("https:"),
            httponly=True,
        )
        return answer

    async def _sign_out(self, request: Request) -> Response:
        form = await read_form(request)
        if request.scope["visitor"].session:
            lasting = {each for each in self._signed_out if each.expires > self._clock()}
            self._signed_out = lasting | {require_session(request, form)}
        answer = RedirectResponse(self._root + local(form.get("next", "")), 303)
        answer.delete_cookie(self._cookie, self._root)
        return answer


def require_session(request: Request, form: QueryParams) -> Session:
    """The session that has sent a form. HTTP Basic does not count: browsers send it unasked."""
    visitor: Visitor = request.scope["visitor"]
    if not visitor.has_users:
        raise HTTPException(403, "This page is read-only, since it has no users.")
    if not visitor.session:
        raise HTTPException(401, "You are not signed in, or your sign-in has ended.")
    if not is_same(form.get("token", ""), visitor.session.token):
        raise HTTPException(403, "This form is from another sign-in. Send it again.")
    return visitor.session


async def read_form(request: Request) -> QueryParams:
    body = b""
    async for part in request.stream():
        if len(body := body + part) > _LONGEST_FORM:
            raise HTTPException(413, "The form is too long.")
    return QueryParams(body.decode(errors="replace"))


def here(request: Request) -> str:
    """A request's address, relative to the root."""
    query = request.scope["query_string"].decode("latin-1")
    return local(quote(request.scope["path"])) + f"?{query}" * bool(query)


def local(address: str) -> str:
    """An address that stays on this site when it follows the root."""
    return quote(address, safe="/?&=%:+,#").lstrip("/")


def _basic(header: str) -> tuple[str, str] | None:
    scheme, _, encoded = header.partition(" ")
    with suppress(ValueError):
        name, _, password = b64decode(encoded).decode().partition(":")
        return (name, password) if scheme.lower() == "basic" else None
    return None


def _client(request: Request) -> str:
    return request.client.host if request.client else "an unknown address"
