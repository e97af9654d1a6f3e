"""A pcnd on a host, with a socket, a state directory and a BPF file system of its own."""

import socket
import sys
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from pcn.lab._namespace import Namespace
from pcn.lab._process import Argument, Process
from pcn.lab._waiting import PATIENCE_SECONDS, LabError

if TYPE_CHECKING:
    from pcn._client.client import Client


class Daemon:
    """From `Host.start_pcnd`. `socket_path`, `state_dir` and `pin_dir` stay the same across restarts."""

    process: Process
    """The current run."""

    def __init__(
        self,
        namespace: Namespace,
        arguments: Sequence[Argument],
        config: str | Path | None,
        env: Mapping[str, str] | None,
    ) -> None:
        self._namespace = namespace
        self._arguments = arguments
        self._env = env
        self.socket_path = namespace.workspace.new_path("pcnd.sock")
        self.state_dir = namespace.workspace.new_path("state")
        self.pin_dir = namespace.workspace.new_bpffs()
        self._launch(config)

    @property
    def pid(self) -> int:
        return self.process.pid

    @property
    def log(self) -> str:
        return self.process.log

    @cached_property
    def client(self) -> "Client":
        from pcn._client.client import Client

        client = Client(self.socket_path)
        self._namespace.workspace.cleanup.callback(client.close)
        return client

    def wait_ready(self) -> None:
        """Wait until it answers `GET /healthz`. If it ends instead, raise LabError with its log."""
        self.process.wait_until(self._is_healthy, "pcnd to answer")

    def stop(self) -> int:
        """Stop it with SIGTERM and return its status. Marking goes on."""
        return self.process.stop()

    def kill(self) -> None:
        """Crash it with SIGKILL. Marking goes on."""
        self.process.kill()

    def restart(self, *, config: str | Path | None = None, wait: bool = True) -> None:
        """Stop it if it runs, and start it again: from its stored settings, unless given `config`."""
        self.stop()
        self._launch(config)
        if wait:
            self.wait_ready()

    def _launch(self, config: str | Path | None) -> None:
        command: list[Argument] = [sys.executable, "-m", "pcn_api", "--socket", self.socket_path]
        command += ["--state-dir", self.state_dir, "--pin-dir", self.pin_dir]
        if config is not None:
            command += ["--config", self._as_file(config)]
        self.process = Process(self._namespace, [*command, *self._arguments], self._env)

    def _as_file(self, config: str | Path) -> Path:
        if isinstance(config, Path):
            return config
        if config.endswith(".toml") and "\n" not in config:
            raise LabError(f"config is TOML text or a Path; for a file, pass Path({config!r})")
        path = self._namespace.workspace.new_path("pcn.toml")
        path.write_text(config, encoding="utf-8")
        return path

    def _is_healthy(self) -> bool:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(PATIENCE_SECONDS)
            try:
                connection.connect(str(self.socket_path))
                connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: pcnd\r\nConnection: close\r\n\r\n")
                with connection.makefile("rb") as reply:
                    return reply.read().startswith(b"HTTP/1.1 200")
            except OSError:
                return False
