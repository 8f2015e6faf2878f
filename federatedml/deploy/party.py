"""What one party of a simulation runs: the real runner, with a reporter and an emulated link."""

import hashlib
import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from fate.arch import Context
from fate.components.core import Role

from federatedml.deploy.links import Network
from federatedml.deploy.processes import Emit
from federatedml.framework.job import Site
from federatedml.framework.wire import Channel, Engine
from federatedml.nn import SecureFedAVGClient, SecureFedAVGServer
from federatedml.nn.runner import SecureRunner
from federatedml.workloads.held_out import score
from federatedml.workloads.workload import Conf


@dataclass(frozen=True)
class Notice:
    text: str
    is_warning: bool


def run_arbiter(ctx: Context, conf: Conf, network: Network, emit: Emit) -> None:
    class Server(SecureFedAVGServer):
        def _route_frames(self, engine: Engine) -> Engine:
            return network.frames(engine)

    class Runner(SecureRunner):
        _server_class = Server

    _runner(Runner, ctx, conf, emit).train()


def run_client(
    ctx: Context,
    client: int,
    conf: Conf,
    data: tuple[Any, Any, Any],
    network: Network,
    site: Site,
    folder: Path,
    emit: Emit,
) -> str:
    """`data` is for training, validation and the score. Returns a digest of the final model."""
    train, validation, test = data

    class Trainer(SecureFedAVGClient):
        def _find_site(self) -> Site:
            return site

        def _route(self, channel: Channel) -> Channel:
            return network.clients_messages(channel)

        def _route_frames(self, engine: Engine) -> Engine:
            return network.frames(engine)

        def on_federation(self, ctx: Context, aggregator: Any, *args: Any, **kwargs: Any) -> None:
            super().on_federation(ctx, aggregator, *args, **kwargs)
            record = aggregator.last_round
            if client in record.participants:
                scorer = client == record.participants[0]
                held_out = score(self.model, test if scorer else None, runner.task_type, self.loss_func)
                emit({**held_out, **asdict(record)})  # the curve is the validation's

    class Runner(SecureRunner):
        _client_class = Trainer

    runner = _runner(Runner, ctx, conf, emit)
    runner.train(train, validation, output_dir=str(folder))
    model = runner.trainer.aggregator.model
    return hashlib.sha256(
        b"".join(part.data for part in model.dump(model.names("parameter", "buffer", "frozen")))
    ).hexdigest()


def _runner(kind: type[SecureRunner], ctx: Context, conf: Conf, emit: Emit) -> SecureRunner:
    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            is_warning = record.levelno >= logging.WARNING
            if is_warning or record.name.endswith("progress"):
                emit(Notice(record.getMessage(), is_warning))

    logging.getLogger("federatedml").addHandler(Forward())
    runner = kind(**conf)
    runner.set_context(ctx.sub_ctx("train"))
    runner.set_role(Role.from_str(ctx.federation.local_party[0]))
    return runner
