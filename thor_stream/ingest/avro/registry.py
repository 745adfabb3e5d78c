"""Schemas by id: from the store, from a folder, or from a registry that the user names."""

import base64
import json
import os
import re
import time
import urllib.request
from collections import Counter
from collections.abc import Mapping
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit

from thor_stream.errors import InputError
from thor_stream.ingest.avro.codecs import PacketError
from thor_stream.ingest.avro.schema import REFERRED, parse
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.packets import MustWait
from thor_stream.ingest.settings import IngestSettings

UNKNOWN_SCHEMA = "unknown_schema"

_NO_SUCH_SCHEMA = 40403
_MOST_REFERENCES = 100
_REQUEST_SECONDS = 5.0
_ASK_AGAIN_SECONDS = 2.0
_HIGHEST_LIKELY_ID = 999_999  # Registries count from 1 or from 100,000. Damaged bytes give ids of any size.
_REMEMBERED_MISSES = 1000
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class SchemasById:
    """A few messages with an id that nobody knows are damage, and are refused. Many are a new version, and wait."""

    def __init__(self, stream: Consumer, limits: IngestSettings, kept: Mapping[int, bytes]) -> None:
        self._stream = stream
        self._limits = limits
        self._registry = _Registry(stream.registry.url, limits) if stream.registry.url else None
        self._known = dict(kept)
        self._learned: dict[int, bytes] = {}
        self._missing: dict[int, tuple[float, str | None]] = {}  # when it was looked for, and why that failed
        self._refused: Counter[int] = Counter()
        self._refusing: Counter[int] = Counter()  # in the batch at hand, which may be offered again
        if (folder := stream.registry.folder) and not folder.is_dir():
            raise InputError(f"There is no folder of schemas at {folder}. Check --schemas, or registry.folder.")

    def schema(self, schema_id: int) -> bytes:
        if schema_id in self._known:
            return self._known[schema_id]
        looked_at, failure = self._missing.get(schema_id, (-_ASK_AGAIN_SECONDS, None))
        if time.monotonic() - looked_at >= _ASK_AGAIN_SECONDS:
            schema, failure = self._look_up(schema_id)
            if schema is not None:
                self._known[schema_id] = self._learned[schema_id] = schema
                return schema
            if len(self._missing) >= _REMEMBERED_MISSES:
                self._missing.clear()
                self._refused = Counter(dict(self._refused.most_common(_REMEMBERED_MISSES // 10)))
            self._missing[schema_id] = (time.monotonic(), failure)
        self._refusing[schema_id] += 1
        if not failure and self._refused[schema_id] + self._refusing[schema_id] > self._limits.max_unknown_schema:
            failure = f"{self._absence()}. Add it, or raise ingest.max_unknown_schema to quarantine them"
        if failure:
            self._refusing.clear()
            raise MustWait(f"Alerts of {self._stream.name} wait for schema {schema_id}: {failure}.")
        raise PacketError(UNKNOWN_SCHEMA, f"it needs schema {schema_id}, and {self._absence()}")

    def end_batch(self) -> dict[int, bytes]:
        """The schemas that the store has yet to keep."""
        self._refused += self._refusing
        self._refusing.clear()
        learned, self._learned = self._learned, {}
        return learned

    def _absence(self) -> str:
        places = [str(place) for place in (self._stream.registry.folder, self._registry) if place]
        return f"it is not in {' or '.join(places or ['the store'])}"

    def _look_up(self, schema_id: int) -> tuple[bytes | None, str | None]:
        """The schema, or else why the answer is not known. With neither, there is no such schema."""
        folder = self._stream.registry.folder
        if not folder and not self._registry and 0 < schema_id <= _HIGHEST_LIKELY_ID:
            return None, "give a folder or a registry's URL with --schemas, or under [registry] in the stream's file"
        sources: list[_Folder | _Registry | None] = [_Folder(folder) if folder else None, self._registry]
        for source in filter(None, sources):
            try:
                if (schema := source.fetch(schema_id)) is not None:
                    self._check(schema)
                    return schema, None
            except PacketError as error:
                return None, f"in {source}, {error.detail}"
            except (OSError, HTTPException) as error:
                return None, f"{source} cannot be read ({getattr(error, 'reason', None) or error})"
        return None, None

    def _check(self, schema: bytes) -> None:
        """A schema is kept for good, so one that cannot be used must not be."""
        if len(schema) > self._limits.max_schema_bytes:
            raise PacketError("schema_too_large", "the schema is longer than ingest.max_schema_bytes")
        parse(schema, self._limits.max_schema_depth)


class _Folder:
    def __init__(self, path: Path) -> None:
        self._path = path

    def __str__(self) -> str:
        return str(self._path)

    def fetch(self, schema_id: int) -> bytes | None:
        for name in (f"{schema_id}.avsc", f"{schema_id}.json", str(schema_id)):
            if (self._path / name).is_file():
                return _unwrapped((self._path / name).read_bytes())
        # Rubin's id is 100 * major + minor, and it publishes each version as a file for each record.
        parts = sorted(self._path.glob("{}/{}/*.alert.avsc".format(*divmod(schema_id, 100))))
        return _joined(parts[0]) if parts else None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Nothing is fetched from, and no password is sent to, a host that the user has not named."""

    def redirect_request(self, *_: Any) -> None:
        return None


class _Registry:
    def __init__(self, url: str, limits: IngestSettings) -> None:
        scheme, _, rest = url.partition("://")
        login, _, address = rest.rpartition("@")
        self._url = f"{scheme}://{_expanded(address)}".rstrip("/")
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        if login:
            self._headers["Authorization"] = f"Basic {base64.b64encode(_expanded(unquote(login)).encode()).decode()}"
        try:
            proxies: dict[str, str] | None = {} if urlsplit(self._url).hostname in _LOOPBACK else None
        except ValueError:
            raise InputError(f"{self._url} is not a registry's address. Check --schemas, or registry.url.") from None
        self._opener = urllib.request.build_opener(_NoRedirects, urllib.request.ProxyHandler(proxies))
        self._most_bytes = 2 * limits.max_schema_bytes + 1024  # As JSON within JSON, every quote is escaped.

    def __str__(self) -> str:
        return f"the registry at {self._url}"

    def fetch(self, schema_id: int) -> bytes | None:
        answer = self._get(f"schemas/ids/{schema_id}", absent=_NO_SUCH_SCHEMA)
        return answer and self._with_references(answer)

    def _with_references(self, answer: bytes) -> bytes:
        """A schema may name types that the registry keeps under other subjects. They are put inside it."""
        referred: dict[str, Any] = {}
        asked: set[str] = set()

        def follow(text: bytes) -> None:
            for reference in json.loads(text).get("references") or ():
                path = f"subjects/{quote(reference['subject'], safe='')}/versions/{int(reference['version'])}"
                if len(asked) == _MOST_REFERENCES:
                    raise PacketError("schema_too_large", f"it refers to more than {_MOST_REFERENCES} other schemas")
                if path not in asked:
                    asked.add(path)
                    follow(other := self._get(path) or b"")
                    referred[path] = json.loads(_unwrapped(other))

        try:
            follow(answer)
            return (
                json.dumps(json.loads(_unwrapped(answer)) | {REFERRED: list(referred.values())}).encode()
                if referred
                else _unwrapped(answer)
            )
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise PacketError("bad_schema", "the answer is not a schema. Check the URL") from None

    def _get(self, path: str, absent: int | None = None) -> bytes | None:
        """None only if the registry gives the error code `absent`: any server says 404 of a wrong address."""
        request = urllib.request.Request(f"{self._url}/{path}", headers=self._headers)
        try:
            with self._opener.open(request, timeout=_REQUEST_SECONDS) as response:
                return response.read(self._most_bytes) or b" "
        except HTTPError as error:
            with error:
                code = re.search(rb'"error_code"\s*:\s*(\d+)', error.read(4096))
            if error.code != HTTPStatus.NOT_FOUND:
                raise OSError(f"HTTP status {error.code}") from None
            if code and int(code[1]) == absent:
                return None
            raise OSError(f"HTTP status 404 for /{path}; check the URL") from None


def _expanded(text: str) -> str:
    def variable(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"registry.url uses {found[0]}, which is not in the environment. Export it.")
        return os.environ[found[1]]

    return re.sub(r"\$\{(\w+)\}", variable, text)


def _unwrapped(text: bytes) -> bytes:
    """A registry answers with JSON whose `schema` is itself JSON text. Anything else is taken to be the schema."""
    try:
        return json.loads(text)["schema"].encode()
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return text


def _joined(path: Path) -> bytes:
    """One schema from a file that names types in the files beside it."""
    from fastavro.schema import load_schema, to_parsing_canonical_form

    try:
        return to_parsing_canonical_form(load_schema(str(path))).encode()
    except Exception as error:  # fastavro's errors are of many kinds.
        raise PacketError("bad_schema", f"{path.name} does not load ({type(error).__name__}: {error})") from None
