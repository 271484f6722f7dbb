"""The application: routes, error answers and the OpenAPI document."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import anyio.to_thread
from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from csistore.api import bodies, page, problems
from csistore.api.context import Service
from csistore.api.middleware.gate import Gate
from csistore.api.middleware.prefix import Prefix, check_distinct
from csistore.api.routes import compressions, datasets, imports, operations, queries
from csistore.api.schemas.views import Problem
from csistore.version import __version__

_PROBLEM = {
    "description": "`detail` gives the cause and the remedy.",
    "content": {problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}

_DOCS_PATHS = "/docs", "/openapi.json", "/static-offline-docs"
_LIGHT_THREADS = 16


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.service.warm_up.start()
    # Heavy requests never take every thread, so that the others still answer.
    threads = app.state.service.settings.max_heavy_requests + _LIGHT_THREADS
    anyio.to_thread.current_default_thread_limiter().total_tokens = threads
    yield


def create_app(service: Service) -> FastAPI:
    """The application that answers for this service."""
    root = service.settings.root_path
    app: FastAPI = FastAPIOffline(
        title="csistore",
        summary="Compressed massive-MIMO channels, and SINR computed on them.",
        version=__version__,
        redoc_url=None,
        openapi_tags=[{"name": x} for x in ("data sets", "compressions", "queries", "operations")],
        servers=[{"url": root}] if root else None,
        lifespan=_lifespan,
        responses={"default": _PROBLEM},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    # Routes are tried in this order, and it is queries that come in thousands.
    for module in queries, imports, datasets, compressions, operations, page:
        app.include_router(module.router)
    app.add_middleware(Gate, service=service)
    app.add_middleware(Prefix, root=root)  # the last is the outermost
    problems.answer_errors(app)
    _complete(app.openapi())
    check_distinct(root, [*app.openapi()["paths"], *_DOCS_PATHS])
    return app


def _complete(document: dict[str, Any]) -> None:
    """Add the bodies that FastAPI does not parse, and the key that it does not check."""
    document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"key": []}, {}]
    models: list[type[BaseModel]] = [*bodies.MODELS, Problem]
    _, schemas = models_json_schema(
        [(model, "validation") for model in models],
        ref_template="#/components/schemas/{model}",
    )
    document["components"]["schemas"] |= schemas["$defs"]
