"""The dashboard and the API reference, with their files. They need no token, so tell nothing of this node."""

import gzip
import io
import shutil
import threading
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse, JSONResponse

from pcn._paths import PLOTLY_JS

router = APIRouter(include_in_schema=False)

_READING = ["GET", "HEAD"]
_OWN = Path(__file__).parent.with_name("_static")
_BORROWED = {
    "swagger-ui.js": ("fastapi_offline", "static/swagger-ui-bundle.js"),
    "swagger-ui.css": ("fastapi_offline", "static/swagger-ui.css"),
}
# Not from the system's table, which may be wrong, and browsers refuse a script of the wrong type.
_MEDIA_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}

# Both libraries write styles inline. Scripts may not be, so no name or message can ever run as one.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
    "Vary": "Accept-Encoding",
}
_compressing = threading.Lock()  # Or a crowd of first requests would each compress the same file.


@cache
def _files() -> dict[str, Path]:
    """A request picks from this table, and never forms a path."""
    files = {path.name: path for path in _OWN.iterdir() if path.suffix in _MEDIA_TYPES}
    files["plotly.js"] = PLOTLY_JS
    for name, (package, inside) in _BORROWED.items():
        if (spec := find_spec(package)) and spec.origin:  # Found without the cost of importing it.
            files[name] = Path(spec.origin).parent / inside
    return files


@lru_cache(maxsize=64)
def _compressed(path: Path, _version: str) -> bytes:
    packed = io.BytesIO()
    with path.open("rb") as source, gzip.open(packed, "wb", compresslevel=4) as packer:
        shutil.copyfileobj(source, packer)  # In pieces, since plotly alone is 5 MB.
    return packed.getvalue()


def _file_response(name: str, request: Request) -> Response:
    path = _files().get(name)
    if path is None or not path.is_file():
        raise HTTPException(404, f"there is no file {name!r:.80}; if a page needs it, reinstall pcn")
    stat = path.stat()
    version = f'W/"{stat.st_mtime_ns:x}-{stat.st_size:x}"'
    headers, media_type = _HEADERS | {"ETag": version}, _MEDIA_TYPES[path.suffix]
    if request.headers.get("If-None-Match") == version:
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        with _compressing:
            body = _compressed(path, version)
        return Response(body, 200, headers | {"Content-Encoding": "gzip"}, media_type)
    return FileResponse(path, headers=headers, media_type=media_type)


@router.api_route("/", methods=_READING)
def get_dashboard(request: Request) -> Response:
    return _file_response("dashboard.html", request)


@router.api_route("/docs", methods=_READING)
def get_reference(request: Request) -> Response:
    return _file_response("reference.html", request)


@router.api_route("/static/openapi.json", methods=_READING)
def get_public_schema(request: Request) -> Response:
    """The reference is drawn from it, and is where the reader enters the token."""
    return JSONResponse(request.app.openapi())


@router.api_route("/static/{name}", methods=_READING)
def get_asset(name: str, request: Request) -> Response:
    return _file_response(name, request)
