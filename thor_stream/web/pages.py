"""The live page's views, and the parts of them that a browser reads again to stay current."""

from typing import Any

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse

from thor_stream.web import overview
from thor_stream.web.api.calls import Reading, served_by
from thor_stream.web.lists import ORDERS, shows
from thor_stream.web.rendering import render

router = APIRouter(default_response_class=HTMLResponse)

_VIEWS = {"/": "Overview", "/review": "Review", "/tonight": "Tonight", "/mpc": "MPC", "/api": "API"}


def _html(template: str, **values: Any) -> HTMLResponse:
    return HTMLResponse(render(template, review="/review", **values).encode(errors="replace"))


def _view(request: Request, template: str, **values: Any) -> HTMLResponse:
    served = served_by(request)
    frame = {"views": _VIEWS, "view": request.scope["path"], "store": served.store.name, "read_only": served.read_only}
    return _html(template, **frame, **values)


@router.get("/")
def first_screen(request: Request, desk: Reading) -> HTMLResponse:
    return _view(request, "overview.html", **overview.attention(desk))


@router.get("/review")
def review(request: Request, desk: Reading) -> HTMLResponse:
    labels = {name: show.label for name, show in shows(desk).items()}
    return _view(request, "review.html", shows=labels, orders=ORDERS)


@router.get("/tonight")
def tonight(request: Request) -> HTMLResponse:
    return _view(request, "tonight.html")


@router.get("/mpc")
def mpc(request: Request) -> HTMLResponse:
    return _view(request, "mpc.html")


@router.get("/api")
def api(request: Request) -> HTMLResponse:
    return _view(request, "api.html", description=request.app.openapi())


@router.get("/parts/attention")
def attention(desk: Reading) -> HTMLResponse:
    return _html("attention.html", **overview.attention(desk))


@router.get("/parts/brief")
def brief(desk: Reading) -> HTMLResponse:
    return _html("brief.html", **overview.attention(desk))


@router.get("/parts/night")
def night(desk: Reading) -> HTMLResponse:
    return _html("night.html", **overview.last_night(desk))


@router.get("/parts/totals")
def totals(desk: Reading) -> HTMLResponse:
    return _html("headlines.html", **overview.totals(desk))
