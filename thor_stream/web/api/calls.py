"""What the routes share: the store, paging, uploads and the answer to a change."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from fastapi import Depends, HTTPException, Query, Request
from pydantic import BaseModel, Field

from thor_stream.errors import InputError
from thor_stream.service.desk.changes import Change
from thor_stream.service.desk.names import resolve
from thor_stream.service.desk.opening import Desk, open_desk

_LARGEST_UPLOAD_BYTES = 50_000_000
_LARGEST_NUMBER = 2**53


class Served(NamedTuple):
    store: Path
    config: Path | None
    read_only: bool

    def desk(self, write: bool = False) -> AbstractContextManager[Desk]:
        return open_desk(self.store, self.config, write=write)


def served_by(request: Request) -> Served:
    return request.app.state.served


def _reading(request: Request) -> Iterator[Desk]:
    with served_by(request).desk() as desk:
        yield desk


def _writing(request: Request) -> Iterator[Desk]:
    with served_by(request).desk(write=True) as desk:
        yield desk


async def read_body(request: Request, most_bytes: int) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most_bytes:
            raise HTTPException(413, f"The page takes at most {most_bytes:,} bytes. The command line takes any size.")
    return bytes(body)


async def _upload(request: Request) -> bytes:
    return await read_body(request, _LARGEST_UPLOAD_BYTES)


def existing(desk: Desk, name: str) -> str:
    try:
        resolve(desk, name)
    except InputError as error:
        raise HTTPException(404, str(error)) from None
    return name


class Page(BaseModel):
    total: int = Field(description="How many there are on all pages.")
    offset: int
    limit: int
    next: str | None = Field(description="The address of the next page.")
    items: list[dict[str, Any]]


class Pager:
    def __init__(
        self,
        request: Request,
        offset: Annotated[int, Query(ge=0, le=_LARGEST_NUMBER)] = 0,
        limit: Annotated[int, Query(ge=1, le=500)] = 50,
    ) -> None:
        self.offset, self.limit, self._url = offset, limit, request.url

    def page(self, items: list[dict[str, Any]], total: int) -> Page:
        later = self._url.include_query_params(offset=self.offset + self.limit)
        following = f"{later.path}?{later.query}" if self.offset + self.limit < total else None
        return Page(total=total, offset=self.offset, limit=self.limit, next=following, items=items)

    def cut(self, everything: list[dict[str, Any]]) -> Page:
        return self.page(everything[self.offset : self.offset + self.limit], len(everything))


class Done(BaseModel):
    change_id: int | None = Field(description="For undoing it. Null if nothing was changed.")
    summary: str
    warnings: list[str]


def done(change: Change) -> Done:
    return Done(change_id=change.change_id, summary=change.summary, warnings=change.warnings)


Id = Annotated[int, Field(ge=1, le=_LARGEST_NUMBER)]
Reading = Annotated[Desk, Depends(_reading)]
Writing = Annotated[Desk, Depends(_writing)]
Paging = Annotated[Pager, Depends()]
Upload = Annotated[bytes, Depends(_upload)]
# For a route's `openapi_extra`, since FastAPI cannot see a body that is read as a stream.
UPLOADED = {"requestBody": {"required": True, "content": {"application/octet-stream": {}}}}
