"""What a route may ask for."""

from typing import Annotated, cast

from fastapi import Depends, Request

from pcn._node.served import ServedNode


async def _node(request: Request) -> ServedNode:
    return cast(ServedNode, request.app.state.node)


ThisNode = Annotated[ServedNode, Depends(_node)]
