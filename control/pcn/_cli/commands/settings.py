"""`pcn check` and `pcn apply`: a settings file, checked alone or put in force."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pcn._cli.changes import DryRun, Yes, confirm, show_preview
from pcn._cli.connection import with_client
from pcn._cli.output import AsJson, print_json, show, warn
from pcn._errors import NotFoundError, PcnError, SettingsError
from pcn._rules.text import printable

if TYPE_CHECKING:
    from pcn._client.client import Client
    from pcn._rules.settings import Settings

File = Annotated[Path, typer.Argument(metavar="FILE", help="A settings file, in TOML.", readable=False)]


def register(app: typer.Typer) -> None:
    app.command("check")(check)
    app.command("apply")(with_client(apply))


def check(file: File, as_json: AsJson = False) -> None:
    """Check a settings file, with no daemon and no privileges. Interfaces are not looked for.

    Example: pcn check /etc/pcn/pcn.toml
    """
    from pcn._rules.settings_file import load_settings

    _report(load_settings(file), f"{file} is valid.", as_json)


def apply(
    client: "Client", file: File, yes: Yes = False, dry_run: DryRun = False, as_json: AsJson = False
) -> None:
    """Replace all of pcnd's settings with a file's, whole or not at all.

    If that would end flows, it asks first on a terminal, and only warns in a script.

    Example: pcn apply /etc/pcn/pcn.toml --dry-run
    """
    from pcn._rules.settings_file import load_replacement

    settings = load_replacement(file)
    try:
        if dry_run:
            (print_json if as_json else show_preview)(client.preview_config(settings))
        else:
            confirm(client, settings, yes)
            _report(client.put_config(settings), f"{file} is in force.", as_json)
    except SettingsError as error:
        raise SettingsError(error.problems, str(file)) from None
    except NotFoundError:
        raise PcnError("this pcnd is too old for --dry-run, and nothing was changed; upgrade it") from None


def _report(settings: "Settings", verdict: str, as_json: bool) -> None:
    from pcn._cli.link_views import settings_table
    from pcn._rules.settings import link_warnings
    from pcn._rules.tunnels import linux_ipsec_warning

    domain = settings.domain
    if caution := linux_ipsec_warning(domain.encoding, domain.marking, domain.tunnels or ()):
        warn(f"domain.tunnels: {caution}")
    for name, link in settings.links.items():
        for warning in link_warnings(settings.domain, link):
            warn(f"links.{name}: {warning}")
    if as_json:
        print_json(settings.to_dict())
    else:
        show(printable(verdict), settings_table(settings.links) if settings.links else "It has no links.")
