"""Debian's RabbitMQ and nginx on loopback, each in a folder of its own and stopped by its process id."""

import itertools
import os
import random
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from federatedml.errors import ConfigError, FlasheError

_START_SECONDS = 120
_PORTS = itertools.cycle(random.SystemRandom().sample(range(20_000, 32_000), 2000))
_RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")


def free_port() -> int:
    """One that the system does not hand out by itself, so that no connection takes it before its server does."""
    for port in itertools.islice(_PORTS, 2000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise FlasheError("there is no free port on loopback")


class _Servers:
    def __init__(self, home: Path) -> None:
        self.home = home
        self.processes: list[subprocess.Popen[bytes]] = []
        home.mkdir(parents=True, exist_ok=True)

    def kill(self) -> None:
        while self.processes:
            process = self.processes.pop()
            family = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait(30)
            for child in family:  # Erlang's helpers have sessions of their own
                with suppress(psutil.NoSuchProcess):
                    child.kill()

    def _spawn(self, command: Sequence[str | Path], package: str, environment: Mapping[str, str]) -> None:
        path = os.pathsep.join([os.defpath, "/usr/sbin"])
        if (program := shutil.which(command[0], path=path)) is None:
            raise ConfigError(f"{command[0]} is missing: install it with `apt-get install {package}`")
        with (self.home / "output.log").open("ab") as log:
            process = subprocess.Popen(
                [program, *command[1:]],
                env={"PATH": path, "HOME": str(self.home), "LANG": "C.UTF-8", **environment},
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.processes.append(process)

    def _wait_for(self, port: int) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while self.processes[-1].poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    return
            time.sleep(0.1)
        raise FlasheError(f"a server did not start: see {self.home / 'output.log'}")


class LocalBroker(_Servers):
    """Its user is RabbitMQ's default, which it admits from loopback only."""

    USER = PASSWORD = "guest"

    def __init__(self, home: Path) -> None:
        super().__init__(home)
        self.port, self.management_port, self._distribution_port, self._epmd_port = (free_port() for _ in range(4))

    def start(self) -> None:
        """It keeps its queues over a `kill`. Call `wait` next."""
        (self.home / "plugins").write_text("[rabbitmq_management,rabbitmq_federation].")
        (self.home / "rabbitmq.conf").write_text(
            f"listeners.tcp.1 = 127.0.0.1:{self.port}\n"
            f"management.tcp.ip = 127.0.0.1\nmanagement.tcp.port = {self.management_port}\n"
        )
        environment = {
            "ERL_EPMD_ADDRESS": "127.0.0.1",
            "ERL_EPMD_PORT": str(self._epmd_port),
            "RABBITMQ_NODENAME": "flashe@localhost",
            "RABBITMQ_DIST_PORT": str(self._distribution_port),
            "RABBITMQ_CONFIG_FILE": str(self.home / "rabbitmq.conf"),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(self.home / "plugins"),
            "RABBITMQ_MNESIA_BASE": str(self.home / "data"),
            "RABBITMQ_LOG_BASE": str(self.home / "logs"),
            # Its schedulers would otherwise spin while idle, on cores that the sites share.
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-kernel inet_dist_use_interface {127,0,0,1} -start_epmd false "
            "+sbwt none +sbwtdcpu none +sbwtdio none",
        }
        self._spawn(["epmd"], "rabbitmq-server", environment)
        self._wait_for(self._epmd_port)
        self._spawn([_RABBITMQ], "rabbitmq-server", environment)

    def wait(self) -> None:
        self._wait_for(self.port)
        self._wait_for(self.management_port)

    @property
    def address(self) -> dict[str, Any]:
        return {"host": "127.0.0.1", "port": self.port}


class LocalProxy(_Servers):
    """Passes a Flow's requests on to the Flow of the party that they are for."""

    def __init__(self, home: Path) -> None:
        super().__init__(home)
        self.port = free_port()

    def start(self, flow_ports: Mapping[str, int]) -> None:
        routes = "".join(f"        {party_id} 127.0.0.1:{port};\n" for party_id, port in flow_ports.items())
        folders = "".join(
            f"    {kind}_temp_path temp;\n" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        (self.home / "nginx.conf").write_text(
            "daemon off;\nmaster_process off;\npid nginx.pid;\nevents {}\n"
            f"http {{\n    access_log off;\n    client_max_body_size 64m;\n{folders}"
            f"    map $http_dest_party_id $flow {{\n{routes}    }}\n"
            f"    server {{\n        listen 127.0.0.1:{self.port};\n"
            "        location / { proxy_pass http://$flow; }\n    }\n}\n"
        )
        self._spawn(["nginx", "-p", self.home, "-c", "nginx.conf", "-e", "stderr"], "nginx-light", {})
        self._wait_for(self.port)
