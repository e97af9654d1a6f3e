"""The settings: all of them, or one link's."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Query, Request, Response
from pydantic import SkipValidation
from starlette.convertors import PathConvertor, register_url_convertor

from pcn._node.new_interfaces import refuse_unknown_interfaces
from pcn._rules.link import LinkSettings
from pcn._rules.merge_patch import merge_patch
from pcn._rules.preview import Preview, preview
from pcn._rules.settings import Settings, parse_settings
from pcn._rules.status import LinkStats
from pcn_api._config_file import config_file_warnings
from pcn_api._dependencies import ThisNode

router = APIRouter(prefix="/v1", tags=["settings"])


class _AnyText(PathConvertor):
    """A link's name may hold a slash. A line end must reach the check of names, and not be cut off."""

    regex = "(?s:.*)"


register_url_convertor("any_text", _AnyText())
_LINK = "/links/{name:any_text}"


@router.get("/config", response_model_exclude_none=True)
async def get_config(node: ThisNode) -> Settings:
    """All the settings in force."""
    return node.config()


@router.put("/config", response_model_exclude_none=True)
def put_config(
    node: ThisNode,
    settings: Annotated[Settings, SkipValidation, Body()],  # Checked here, off the peers' event loop.
) -> Settings:
    """Replace all the settings, whole or not at all."""
    return node.put_config(settings)


@router.post("/config/preview")
def preview_config(
    node: ThisNode,
    request: Request,
    settings: Annotated[dict[str, Any], Body(examples=[{"links": {"eth1": {"excess": "90Mbit"}}}])],
    merge: Annotated[bool, Query(description="The body is a merge patch of the settings in force")] = False,
) -> Preview:
    """What these settings would change, and the flows that they would end. Nothing is changed."""
    before = node.config()
    after = parse_settings(merge_patch(before.to_dict(), settings) if merge else settings)
    refuse_unknown_interfaces(after, before)
    foreseen = preview(before, after, node.status().links, node.flows("admitted"))
    foreseen.warnings += config_file_warnings(request.app.state.config_file, after)
    return foreseen


@router.get("/links", response_model_exclude_none=True)
async def get_links(node: ThisNode) -> dict[str, LinkSettings]:
    """Each link's settings, by its name."""
    return node.links()


@router.get(f"{_LINK}/stats", tags=["status"])
def get_link_stats(node: ThisNode, name: str) -> LinkStats:
    """A link's counters, bucket fills and current rates."""
    return node.link_stats(name)


@router.get(_LINK, response_model_exclude_none=True)
async def get_link(node: ThisNode, name: str) -> LinkSettings:
    """One link's settings."""
    return node.link(name)


@router.put(_LINK, response_model_exclude_none=True, responses={201: {"model": LinkSettings}})
def put_link(
    node: ThisNode,
    name: str,
    link: Annotated[LinkSettings, SkipValidation, Body()],  # The node checks it, and names fields in full.
    response: Response,
) -> LinkSettings:
    """Add a link (201), or replace its settings (200). Its counters go on."""
    if name not in node.config().links:
        response.status_code = 201
    return node.put_link(name, link)


@router.patch(_LINK, response_model=LinkSettings)
def patch_link(
    node: ThisNode,
    name: str,
    changes: Annotated[
        dict[str, Any],
        Body(media_type="application/merge-patch+json", examples=[{"excess": {"rate": "95Mbit"}}]),
    ],
) -> Response:
    """Change some of a link's settings by JSON merge patch: null removes a key."""
    # Written out here, which spares a rate change a second turn on a worker thread.
    link = node.patch_link(name, changes)
    return Response(link.model_dump_json(exclude_none=True), media_type="application/json")


@router.delete(_LINK, status_code=204)
def delete_link(node: ThisNode, name: str) -> None:
    """Stop metering a link, and forget its counters."""
    node.delete_link(name)
