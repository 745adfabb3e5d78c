"""The application: its guard, its answers to errors, the pages and the API."""

import sqlite3
from collections.abc import Awaitable, Callable
from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from thor_stream.errors import InputError, ThorStreamError
from thor_stream.store.database import explain
from thor_stream.web import pages
from thor_stream.web.access import COOKIE, SIGN_IN, Access
from thor_stream.web.api import observing, reviewing, status, submitting
from thor_stream.web.api.calls import Served, read_body
from thor_stream.web.rendering import STATIC, render

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}
_DESCRIPTION = (
    "Everything on the page. Lists are paged by `offset` and `limit`, and errors are in `detail`. "
    "A server that has a token wants the header `Authorization: Bearer TOKEN`."
)
_SIGNED_IN_SECONDS = 30 * 86400
_LONGEST_TOKEN_BYTES = 4096


def create_app(store: Path, access: Access, config: Path | None = None) -> FastAPI:
    served = Served(store, config, access.read_only)
    with served.desk():  # A wrong path or a wrong settings file is told at the start.
        pass
    app = FastAPI(
        title="thor-stream",
        version=version("thor-stream"),
        description=_DESCRIPTION,
        openapi_url="/api/openapi.json",
        docs_url=None,  # FastAPI's two viewers load their scripts from the network.
        redoc_url=None,
    )
    app.state.served = served
    for module in (status, reviewing, observing, submitting):
        app.include_router(module.router, prefix="/api")
    app.include_router(pages.router, include_in_schema=False)
    app.mount("/static", StaticFiles(directory=STATIC))
    for kind in (ThorStreamError, sqlite3.Error, HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _explained)

    @app.middleware("http")
    async def guard(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        refusal = access.refusal(
            request.method, request.scope["path"], request.headers, request.cookies.get(COOKIE, "")
        )
        response = _problem(request, *refusal) if refusal else await answer(request)
        response.headers.update(_HEADERS)
        return response

    @app.post(SIGN_IN, include_in_schema=False)
    async def sign_in(request: Request) -> Response:
        if not access.is_token((await read_body(request, _LONGEST_TOKEN_BYTES)).decode(errors="replace")):
            return _problem(request, 401, "That is not the token.")
        response, is_secure = Response(status_code=204), request.headers.get("origin", "").startswith("https:")
        response.set_cookie(COOKIE, access.cookie, _SIGNED_IN_SECONDS, httponly=True, secure=is_secure)
        return response

    return app


def _explained(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _problem(request, error.status_code, error.detail)
    if isinstance(error, RequestValidationError):
        return _problem(request, 422, " ".join(f"{each['loc'][-1]}: {each['msg']}." for each in error.errors()))
    if isinstance(error, sqlite3.Error):
        if (explanation := explain("The store", error)) is None:
            raise error
        error = explanation
    return _problem(request, 400 if isinstance(error, InputError) else 503, str(error))


def _problem(request: Request, status_code: int, reason: str) -> Response:
    """A page for a person who followed a link, and JSON for a program."""
    reason = reason.encode(errors="replace").decode()
    headers = {"WWW-Authenticate": "Bearer"} if status_code == 401 else None
    if request.method != "GET" or "text/html" not in request.headers.get("accept", ""):
        return JSONResponse({"detail": reason}, status_code, headers)
    template = "sign_in.html" if status_code == 401 else "problem.html"
    return HTMLResponse(render(template, status=status_code, reason=reason), status_code, headers)
