"""The node's interfaces, from which `pcn domain check` tells which nodes share a link."""

from fastapi import APIRouter

from pcn._dataplane.interfaces import addresses_by_ifindex, all_devices
from pcn._rules.interfaces import Interface, InterfaceList

router = APIRouter(tags=["status"])


@router.get("/v1/interfaces")
def get_interfaces() -> InterfaceList:
    """Every network interface, with its addresses."""
    addresses = addresses_by_ifindex()
    items = [
        Interface(name=each.name, altnames=list(each.altnames), addresses=addresses.get(each.ifindex, []))
        for each in all_devices()
    ]
    return InterfaceList(items=items)
