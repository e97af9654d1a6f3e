#!/usr/bin/python
"""Write a node's token files, and delete those of former peers. Only their names are ever shown."""

import os
from pathlib import Path

from ansible.module_utils.basic import AnsibleModule

STATE_DIR = Path("/var/lib/pcn")
READ_ONLY = STATE_DIR / "read-only.token"


def main() -> None:
    module = AnsibleModule(
        {
            "files": {"type": "dict", "required": True, "no_log": True},
            "replace": {"type": "bool", "default": False},
        },
        supports_check_mode=True,
    )
    wanted = {STATE_DIR / name: text for name, text in module.params["files"].items()}
    paths = [READ_ONLY, *STATE_DIR.glob("peer-tokens/*.token")]
    found = {path: path.read_text() for path in paths if path.exists()}

    # Otherwise a lost pcn.secret would quietly part each node from the peers that are still to come.
    is_foreign = READ_ONLY in found and set(found[READ_ONLY].split()).isdisjoint(wanted[READ_ONLY].split())
    if is_foreign and not module.params["replace"]:
        module.fail_json(
            msg="this node's tokens do not come from this pcn_secret. Restore the secret, or set "
            "pcn_replace_tokens: peers then refuse new flows to each other until both have been reached"
        )

    stale = sorted(path for path in {*found, *wanted} if found.get(path) != wanted.get(path))
    os.umask(0o077)
    for path in [] if module.check_mode else stale:
        if path in wanted:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{path.name}")
            draft.write_text(wanted[path])
            draft.replace(path)
        else:
            path.unlink()
    summary = "\n".join(f"{'write' if path in wanted else 'delete'} {path}" for path in stale)
    module.exit_json(changed=bool(stale), diff={"prepared": summary})


if __name__ == "__main__":
    main()
