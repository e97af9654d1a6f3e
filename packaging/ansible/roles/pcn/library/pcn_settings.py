#!/usr/bin/python
"""`pcn apply`, with its dry run for check mode and for the diff."""

import json
from typing import Any

from ansible.module_utils.basic import AnsibleModule


def main() -> None:
    module = AnsibleModule(
        {
            "settings": {"type": "dict", "required": True},
            "accept_risks": {"type": "bool", "default": False},
            "may_be_absent": {"type": "bool", "default": False},
        },
        supports_check_mode=True,
    )
    settings = module.params["settings"]

    def pcn(command: str, *flags: str) -> Any:
        words = ["pcn", command, "/dev/stdin", "--json", *flags]
        status, out, err = module.run_command(words, data=json.dumps(settings))
        if status:
            module.fail_json(msg=err.replace("/dev/stdin", "the settings").strip())
        if command == "check":
            for line in err.splitlines():
                module.warn(line)
        return json.loads(out)

    is_installed = module.get_bin_path("pcn", required=not module.params["may_be_absent"])
    if is_installed:
        pcn("check")
    if module.params["may_be_absent"] and (not is_installed or module.run_command(["pcn", "status"])[0]):
        module.exit_json(changed=True, diff={"before": {}, "after": settings})

    preview = pcn("apply", "--dry-run")
    for warning in preview["warnings"]:
        module.warn(warning)
    if preview["risks"] and not module.params["accept_risks"]:
        module.fail_json(msg=f"this change {' and '.join(preview['risks'])}; to go on, set pcn_accept_risks")
    changes = preview["changes"]
    if changes and not module.check_mode:
        pcn("apply", "--yes")
    before, after = ({each["key"]: each[side] for each in changes} for side in ("old", "new"))
    module.exit_json(changed=bool(changes), diff={"before": before, "after": after})


if __name__ == "__main__":
    main()
