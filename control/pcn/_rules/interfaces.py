"""What a node tells about its network interfaces."""

from pydantic import BaseModel, Field, IPvAnyInterface


class Interface(BaseModel):
    name: str
    altnames: list[str] = Field(default=[], description="Its other names, which settings may use")
    addresses: list[IPvAnyInterface] = Field(description="With their prefix lengths; none that is link-local")


class InterfaceList(BaseModel):
    items: list[Interface]
