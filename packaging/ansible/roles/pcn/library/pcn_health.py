#!/usr/bin/python
"""Wait until a node's own status shows it at work, or fail with what it says is wrong."""

import json
import time

from ansible.module_utils.basic import AnsibleModule


def faults(module: AnsibleModule) -> list[str]:
    code, out, err = module.run_command(["pcn", "status", "--json"])
    if code:
        return [err.strip()]
    status = json.loads(out)
    # Peers disagree while a change of their shared settings is under way. The last check finds any that stay.
    differing = {alarm["subject"] for alarm in status["alarms"] if alarm["kind"] == "peer_mismatch"}
    awaited = set(module.params["peers"]) - differing
    silent = {each["peer"] for each in status["aggregates"] if each["state"] == "unknown"} & awaited
    return [
        *(
            f"link {each['name']} is {each['state']}"
            for each in status["links"]
            if each["state"] != "attached"
        ),
        *(f"peer {peer} does not report" for peer in sorted(silent)),
        *(
            f"{alarm['kind']}: {alarm['message']}"
            for alarm in status["alarms"]
            if alarm["kind"] in module.params["fatal_alarms"] or alarm["subject"] in silent
        ),
    ]


def main() -> None:
    names = {"type": "list", "elements": "str", "required": True}
    module = AnsibleModule(
        {"peers": names, "fatal_alarms": names, "seconds": {"type": "float", "default": 0}}
    )
    deadline = time.monotonic() + module.params["seconds"]
    while found := faults(module):
        if time.monotonic() > deadline:
            module.fail_json(msg=f"this node is not healthy, so the rollout stops: {'; '.join(found)}")
        time.sleep(1)
    module.exit_json(changed=False)


if __name__ == "__main__":
    main()
