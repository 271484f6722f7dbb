"""The application: routes, error answers and the OpenAPI document."""

from typing import Any

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from csistore import __version__
from csistore.api import bodies, compressions, datasets, problems, queries
from csistore.api.context import Service
from csistore.api.views import Problem

_PROBLEM = {
    "description": "`detail` gives the cause and the remedy.",
    "content": {problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def create_app(service: Service) -> FastAPI:
    app: FastAPI = FastAPIOffline(
        title="csistore",
        summary="Compressed massive-MIMO channels, and SINR computed on them.",
        version=__version__,
        redoc_url=None,
        responses={"default": _PROBLEM},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    for module in datasets, compressions, queries:
        app.include_router(module.router)

    @app.get("/healthz", tags=["operations"])
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    problems.answer_errors(app)
    _document_bodies(app.openapi())
    return app


def _document_bodies(document: dict[str, Any]) -> None:
    models: list[type[BaseModel]] = [*bodies.MODELS, Problem]
    _, schemas = models_json_schema(
        [(model, "validation") for model in models],
        ref_template="#/components/schemas/{model}",
    )
    document["components"]["schemas"] |= schemas["$defs"]
