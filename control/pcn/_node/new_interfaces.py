"""An interface that settings name for the first time must exist. One named before may come and go."""

from pcn._dataplane.interfaces import device_details, find_device, interface_names
from pcn._errors import Problem, SettingsError
from pcn._rules.section import MAX_PROBLEMS
from pcn._rules.settings import Settings, clashes
from pcn._rules.text import printable, suggestion


def newly_placed_links(settings: Settings, previous: Settings) -> set[str]:
    places = {(link.interface, link.hook) for link in previous.links.values()}
    return {name for name, link in settings.links.items() if (link.interface, link.hook) not in places}


def refuse_unknown_interfaces(settings: Settings, previous: Settings) -> None:
    known = {interface for _, interface in _named_interfaces(previous)}
    unknown = [
        (field, interface)
        for field, interface in _named_interfaces(settings)
        if interface not in known and find_device(interface) is None
    ]
    if unknown:
        present = interface_names()[:50]
        raise SettingsError(
            Problem(field, printable(f"there is no interface {name!r}; {suggestion(name, present)}"))
            for field, name in unknown[:MAX_PROBLEMS]
        )
    if problems := _named_twice(settings, previous):
        raise SettingsError(problems[:MAX_PROBLEMS])


def _named_twice(settings: Settings, previous: Settings) -> list[Problem]:
    """What the settings would be refused for, had they called each interface by its own name."""
    changed = [
        link.interface or name for name, link in settings.links.items() if link != previous.links.get(name)
    ]
    edge = settings.edge if settings.edge != previous.edge else None
    devices = filter(None, map(device_details, {*changed, *(edge.outside + edge.inside if edge else ())}))
    own_names = {altname: device.name for device in devices for altname in device.altnames}
    if not own_names:
        return []
    known = clashes(previous, own_names)
    problems = [
        Problem(f"links.{name}.interface", printable(why))
        for name, why in clashes(settings, own_names).items()
        if name not in known
    ]
    inside = {own_names.get(name, name) for name in edge.inside} if edge else set()
    return problems + [
        Problem("edge.outside", printable(f"{name} is also in inside, by another of its names"))
        for name in (edge.outside if edge else ())
        if own_names.get(name, name) in inside
    ]


def _named_interfaces(settings: Settings) -> list[tuple[str, str]]:
    named = [(f"links.{name}.interface", link.interface or name) for name, link in settings.links.items()]
    if edge := settings.edge:
        named += [("edge.inside", name) for name in edge.inside]
        named += [("edge.outside", name) for name in edge.outside]
    return named
