"""A real FATE Flow on loopback, in a folder of its own."""

import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import yaml

from federatedml.deploy.servers import free_port
from federatedml.errors import ConfigError, FlasheError

DEFAULT_PORT = 9380
_RELEASE = "fate-flow==2.2.0"
_START_SECONDS = 120
# Flow writes its whole environment into job logs, so it gets only these.
_PASSED_ON = ("HOME", "LANG", "TMPDIR", "OPENBLAS_CORETYPE", "FLASHE_SITE", "FLASHE_KERNEL")
_WITH_HOOK = {
    "authentication": {"client": False, "site": False, "permission": True},
    "hook_module": {"permission": "federatedml.flow_hook"},
}


@dataclass(frozen=True)
class FlowSite:
    """What makes a Flow one site among several."""

    conf: Mapping[str, Any]  # sections of its service conf
    brokers: Mapping[str, Any]  # each party's address
    rules: Path | None = None  # its site file, which its permission hook then holds jobs to


@dataclass(frozen=True)
class LocalFlow:
    home: Path

    @property
    def log(self) -> Path:
        return self.home / "flow.log"

    def up(self, port: int = DEFAULT_PORT, site: FlowSite | None = None) -> None:
        """With no `site`, it stands alone, and all parties share it."""
        if running := self._running():
            if running[1] != port:
                raise ConfigError(f"this Flow is already up on port {running[1]}: run `flashe flow down` first")
            return
        self._require_free(port)
        self._install()
        self._link_examples()
        server = {"host": "127.0.0.1", "http_port": port, "grpc_port": free_port(), "proxy_name": "osx"}
        conf: dict[str, Any] = {"fateflow": server}
        if site is not None:
            server["proxy_name"] = "nginx"
            conf.update(site.conf)
            conf.update(_WITH_HOOK if site.rules else {})
            (self.home / "conf/rabbitmq_route_table.yaml").write_text(yaml.safe_dump(dict(site.brokers)))
        (self.home / "conf/local.service_conf.yaml").write_text(yaml.safe_dump(conf))
        code = self.home / "python"
        environment = {name: os.environ[name] for name in _PASSED_ON if name in os.environ}
        environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.defpath])
        environment.update(PYTHONPATH=str(code), FATE_PYTHONPATH=str(code), OMP_NUM_THREADS="1")
        if site and site.rules:
            environment["FLASHE_SITE"] = str(site.rules)
        with self.log.open("ab") as log:
            command = [sys.executable, str(code / "fate_flow/fate_flow_server.py")]
            process = psutil.Popen(
                command,
                env=environment,
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._state.write_text(json.dumps({"version": 1, "pid": process.pid, "port": port}))
        deadline = time.monotonic() + _START_SECONDS
        try:
            while not _answers(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise FlasheError(f"Flow did not start: see {self.log}")
                time.sleep(0.2)
        except BaseException:
            self.down()
            raise

    def port(self) -> int | None:
        """The port on which this Flow answers, if it does."""
        running = self._running()
        return running[1] if running and _answers(running[1]) else None

    def down(self) -> bool:
        """Stop the server and its tasks. Returns whether it was up."""
        running = self._running()
        if running:
            server = running[0]
            family = {server, *server.children(recursive=True), *filter(_in_session(server.pid), psutil.process_iter())}
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            psutil.wait_procs(family, timeout=10)
        self._state.unlink(missing_ok=True)
        return bool(running)

    @property
    def _state(self) -> Path:
        return self.home / "flow.json"

    def _running(self) -> tuple[psutil.Process, int] | None:
        """A process id can be used again, so it counts only if it runs this home's server."""
        try:
            state = json.loads(self._state.read_text())
            process = psutil.Process(state["pid"])
            ours = str(self.home / "python/fate_flow/fate_flow_server.py") in process.cmdline()
        except (OSError, ValueError, psutil.Error):
            return None
        return (process, state["port"]) if ours else None

    def _require_free(self, port: int) -> None:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", port))
            except OSError as error:
                raise ConfigError(
                    f"cannot listen on port {port} ({error.strerror}): choose another with --port"
                ) from None

    def _install(self) -> None:
        if importlib.util.find_spec("peewee") is None or importlib.util.find_spec("fate_client") is None:
            raise ConfigError("a local Flow needs this package's `flow` extra: run `pip install '.[flow]'` in a clone")
        if sys.prefix in str(self.home):  # Flow would then take its own package folder for its home
            raise ConfigError(f"--home may not begin with the path of the Python environment, {sys.prefix}")
        package = self.home / "python/fate_flow"
        if not (self.home / "fateflow.env").exists():
            command = [
                sys.executable,
                "-m",
                "pip",
                "install",
                "-q",
                "--no-deps",
                "--upgrade",
                "--target",
                str(package.parent),
                _RELEASE,
            ]
            try:
                subprocess.run(command, check=True, capture_output=True, text=True, timeout=600)
            except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
                raise FlasheError(f"pip could not install {_RELEASE}:\n{error.stderr or error!s}") from None
            shutil.copytree(package / "conf", self.home / "conf", dirs_exist_ok=True)
            shutil.copy(package / "fateflow.env", self.home)

    def _link_examples(self) -> None:
        """Flow looks for an upload conf's relative `file` in its home, and ours name examples/data."""
        link = self.home / "examples"
        for clone in (Path(__file__).parents[2], Path.cwd()):
            if (clone / "examples/data").is_dir() and not link.exists():
                link.unlink(missing_ok=True)
                link.symlink_to(clone / "examples")


def _in_session(leader: int) -> Callable[[psutil.Process], bool]:
    """A task's workers outlive it as orphans, but stay in the session that we started."""

    def belongs(process: psutil.Process) -> bool:
        with suppress(OSError):
            return os.getsid(process.pid) == leader
        return False

    return belongs


def _answers(port: int) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://127.0.0.1:{port}/v2/server/fateflow", timeout=5):
            return True
    except OSError:
        return False
