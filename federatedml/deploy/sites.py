"""Several sites on this machine, laid out as real ones are: a Flow and a broker at each, and a proxy between."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from federatedml.deploy.flow import DEFAULT_PORT, FlowSite, LocalFlow
from federatedml.deploy.servers import LocalBroker, LocalProxy, free_port


@dataclass(frozen=True)
class LocalSite:
    flow: LocalFlow
    port: int
    broker: LocalBroker


def site_file_of(home: Path, party_id: str) -> Path:
    return home / party_id / "site.yaml"


@contextmanager
def local_sites(home: Path, party_ids: Sequence[str]) -> Iterator[dict[str, LocalSite]]:
    """The first site's Flow has the port that the `flow` command knows. All stop at the end.

    Each Flow has our permission hook, and so trains nothing until its `site_file_of` is there.
    """
    ports = [DEFAULT_PORT, *(free_port() for _ in party_ids[1:])]
    sites = {
        party_id: LocalSite(LocalFlow(home / party_id / "flow"), port, LocalBroker(home / party_id / "broker"))
        for party_id, port in zip(party_ids, ports, strict=True)
    }
    proxy = LocalProxy(home / "proxy")
    brokers = {party_id: site.broker.address for party_id, site in sites.items()}

    def bring_up(party_id: str) -> None:
        site = sites[party_id]
        site.broker.start()
        conf = _service_conf(party_id, site.broker, proxy)
        site.flow.up(site.port, FlowSite(conf, brokers, site_file_of(home, party_id)))
        site.broker.wait()

    with ExitStack() as stack:
        stack.callback(proxy.kill)
        for site in sites.values():
            site.flow.down()  # one that a killed run left behind knows other ports
            stack.callback(site.broker.kill)
            stack.callback(site.flow.down)
        proxy.start({party_id: site.port for party_id, site in sites.items()})
        with ThreadPoolExecutor(len(sites)) as pool:
            for started in [pool.submit(bring_up, party_id) for party_id in sites]:
                started.result()
        yield sites


def _service_conf(party_id: str, broker: LocalBroker, proxy: LocalProxy) -> dict[str, Any]:
    account = {"mng_port": broker.management_port, "user": broker.USER, "password": broker.PASSWORD}
    return {
        "party_id": party_id,
        "default_engines": {"computing": "standalone", "federation": "rabbitmq", "storage": "standalone"},
        "federation": {
            "nginx": {"host": "127.0.0.1", "http_port": proxy.port, "protocol": "http"},
            "rabbitmq": {**broker.address, **account, "mode": "replication"},
        },
    }
