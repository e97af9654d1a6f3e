"""The ASGI application over one node."""

import asyncio
import importlib
import pkgutil
from collections import Counter
from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI

from pcn._node.served import ServedNode
from pcn._version import VERSION
from pcn_api import _routes
from pcn_api._access import is_public
from pcn_api._fast_routes import FastRoutes
from pcn_api._problems import ProblemDocument, documented, explain_errors

_DESCRIPTION = (
    "Pre-Congestion Notification on one Linux node. Rates are in bit/s, or text with a unit such as "
    "`80Mbit`. On TCP, send a token as `Authorization: Bearer`; the Unix socket needs none."
)


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Adds what the guards in front of the routes do."""
        if self.openapi_schema:
            return self.openapi_schema
        schema = super().openapi()
        problem = ProblemDocument.model_json_schema(ref_template="#/components/schemas/{model}")
        schema["components"]["schemas"] |= problem.pop("$defs") | {"ProblemDocument": problem}
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path, operations in schema["paths"].items():
            for method, operation in operations.items():
                operation["security"] = [] if is_public(method.upper(), path) else [{"token": []}]
                summary, _, rest = operation.pop("description", operation["summary"]).partition(". ")
                operation |= {"summary": summary.removesuffix(".")} | ({"description": rest} if rest else {})
        return schema


def routers() -> list[APIRouter]:
    modules = pkgutil.iter_modules(_routes.__path__, f"{_routes.__name__}.")
    return [importlib.import_module(module.name).router for module in modules]


def build_app(node: ServedNode | None, config_file: Path | None = None) -> FastAPI:
    """Without a node it is good for its schema alone."""
    app = _App(
        title="pcnd",
        version=VERSION,
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        responses={"4XX": documented("The request is refused, and nothing has changed")},
    )
    app.state.node = node
    app.state.config_file = config_file
    app.state.stopping = asyncio.Event()
    app.state.subscribers = Counter()
    explain_errors(app)
    app.add_middleware(FastRoutes)
    for router in routers():
        app.include_router(router)
    return app
