"""All the checks in order. One that depends on a failed one is skipped, so each fault is told once."""

import os
from pathlib import Path

from pcn._dataplane.bpf import possible_cpus
from pcn._dataplane.loader import LoaderName
from pcn._doctor import bcc, machine, trials
from pcn._doctor.finding import Finding, skipped


def examine(loader: LoaderName, pin_dir: Path) -> list[Finding]:
    system, library, compiler = os.uname(), machine.library(), bcc.compiler(is_needed=loader == "bcc")
    basics = [
        machine.kernel(system.release, system.machine),
        library,
        machine.objects(can_parse=library.status == "ok"),
        machine.privileges(),
    ]
    return [
        *basics,
        machine.bpffs(pin_dir.absolute()),
        machine.jit(),
        machine.memory(possible_cpus(), os.cpu_count() or 1)
        if library.status == "ok"
        else skipped("memory", "libbpf"),
        *_trials(loader, [*basics, compiler]),
        machine.tools(os.pathsep.join([*os.get_exec_path(), "/usr/sbin"])),
        compiler,
        bcc.headers(system.release),
        bcc.namesake(),
    ]


def _trials(loader: LoaderName, needed: list[Finding]) -> list[Finding]:
    if failed := [finding.check for finding in needed if finding.status == "failed"]:
        return [skipped(check, f"a fix for {failed[0]}") for check in ("verifier", "demo", "attach")]
    verifier = trials.verifier(loader)
    if verifier.status == "failed":
        return [verifier, *(skipped(check, "a fix for verifier") for check in ("demo", "attach"))]
    return [verifier, *trials.demo_and_attach(loader)]
