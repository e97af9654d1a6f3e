"""All of a node's settings: one model for the file, the REST bodies and the flags."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from pcn._errors import NotFoundError, Problem
from pcn._rules.domain import DomainSettings
from pcn._rules.dscp import dscp_name
from pcn._rules.edge.settings import EdgeSettings, PeerSettings, edge_problems
from pcn._rules.link import LinkSettings, check_interface_name
from pcn._rules.section import FieldError, Section, blame, parse
from pcn._rules.text import suggestion

MAX_LINKS = 1024
MAX_LINKS_PER_HOOK = 4
MAX_NAME_LENGTH = 64


def _check_name(name: str) -> str:
    if not name.isprintable() or not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"a name is 1 to {MAX_NAME_LENGTH} printable characters")
    if name.endswith("/stats") or {"", ".", ".."} & set(name.split("/")):
        raise ValueError(f"{name!r} could not be told apart in a URL; choose another name")
    return name


Name = Annotated[str, AfterValidator(_check_name)]


class Settings(Section):
    """A node's settings. Build them with `load_settings` or `parse_settings`."""

    domain: DomainSettings = DomainSettings()
    links: Annotated[dict[Name, LinkSettings], Field(max_length=MAX_LINKS)] = {}
    edge: EdgeSettings | None = None
    peers: dict[Name, PeerSettings] = {}

    @field_validator("links")
    @classmethod
    def _name_interfaces(cls, links: dict[str, LinkSettings]) -> dict[str, LinkSettings]:
        for name, link in links.items():
            if link.interface is None:
                try:
                    links[name] = link.model_copy(update={"interface": check_interface_name(name)})
                except ValueError:
                    message = "this key is required, since the link's name cannot be an interface's"
                    raise blame(f"{name}.interface", message) from None
        return links

    @model_validator(mode="after")
    def _check(self) -> Self:
        if problems := [
            *self._class_problems(),
            *edge_problems(self.domain, self.links, self.edge, self.peers),
        ]:
            raise FieldError(*problems)
        return self

    def _class_problems(self) -> list[Problem]:
        problems = []
        queued: dict[str | None, str] = {}
        for name, link in self.links.items():
            if link.queue and (first := queued.setdefault(link.interface, name)) != name:
                message = f"link {first!r} already gives {link.interface} a queue, which serves every class"
                problems.append(Problem(f"links.{name}.queue", message))
            if foreign := set(link.dscp or ()).difference(self.domain.dscp):
                message = f"DSCP {dscp_name(min(foreign))} is not in domain.dscp; add it there"
                problems.append(Problem(f"links.{name}.dscp", message))
        return problems + [Problem(f"links.{name}.interface", why) for name, why in clashes(self, {}).items()]


def clashes(settings: Settings, own_names: Mapping[str, str]) -> dict[str, str]:
    """Why each link cannot share its hook with those before it. `own_names` are interfaces' by altname."""
    found = {}
    sharing: defaultdict[tuple[str, str], dict[str, set[int]]] = defaultdict(dict)
    for name, link in settings.links.items():
        dscps = set(link.dscp or settings.domain.dscp)
        interface = own_names.get(link.interface or name, link.interface or name)
        neighbours = sharing[interface, link.hook]
        if twin := next((other for other, taken in neighbours.items() if taken & dscps), None):
            found[name] = (
                f"link {twin!r} already meters this traffic on {interface} at {link.hook}; "
                "give each link its own dscp, or remove one"
            )
        elif len(neighbours) == MAX_LINKS_PER_HOOK:
            found[name] = f"at most {MAX_LINKS_PER_HOOK} links can share an interface and a hook"
        neighbours[name] = dscps
    return found


def parse_settings(table: object, source: str = "") -> Settings:
    """Check settings given as a dictionary. Raises SettingsError, naming each field at fault."""
    return parse(Settings, table, source)


def find_link(settings: Settings, name: str) -> LinkSettings:
    if name not in settings.links:
        hint = suggestion(name, list(settings.links)[:50]) if settings.links else "there are none yet"
        raise NotFoundError(f"no link is named {name!r:.80}; {hint}")
    return settings.links[name]


def link_warnings(domain: DomainSettings, link: LinkSettings) -> list[str]:
    """What is allowed in a link's settings, but probably not meant."""
    warnings = []
    for meter, unused_with in (("threshold", "excess"), ("excess", "threshold")):
        if getattr(link, meter) and domain.marking == unused_with:
            warnings.append(f"the {meter} meter is off, since domain.marking is {domain.marking}")
    if not (link.threshold or link.excess or link.watch):
        warnings.append("no meter is set, so this link marks nothing")
    if link.dropper and link.excess and link.dropper.rate <= link.excess.rate:
        warnings.append(
            "the dropper's rate is not above the excess rate, so overload is dropped, never marked"
        )
    return warnings
