"""The node's interfaces and routes, from which `pcn domain check` follows the calls' paths."""

from typing import Annotated

from fastapi import APIRouter, Query

from pcn._dataplane.routes import find_routes
from pcn._node.surroundings import describe_interfaces
from pcn._rules.interfaces import MAX_ROUTES_AT_ONCE, AnyAddress, InterfaceList, RouteList
from pcn_api._dependencies import ThisNode

router = APIRouter(tags=["status"])


@router.get("/v1/interfaces")
def get_interfaces(node: ThisNode) -> InterfaceList:
    """Every network interface, with its addresses and what limits it."""
    return InterfaceList(items=describe_interfaces(node.config()))


@router.get("/v1/routes")
def get_routes(dst: Annotated[list[AnyAddress], Query(max_length=MAX_ROUTES_AT_ONCE)]) -> RouteList:
    """Where the node sends packets for these addresses."""
    return RouteList(items=find_routes(dst))
