"""What a node tells about its network interfaces."""

from typing import Literal

from pydantic import BaseModel, Field, IPvAnyInterface


class QueueFault(BaseModel):
    kind: Literal["priority_queue", "rates_above_capacity"]
    link: str | None = None
    message: str


class Interface(BaseModel):
    name: str
    addresses: list[IPvAnyInterface] = Field(description="With their prefix lengths; none that is link-local")


class InterfaceList(BaseModel):
    items: list[Interface]
