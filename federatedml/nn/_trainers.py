"""FATE's FedAVG trainers, with encrypted aggregation."""

from fate.arch import Context
from fate.ml.nn.homo.fedavg import FedAVGClient, FedAVGServer

from federatedml.framework.job import Settings
from federatedml.nn.aggregators import AggregatorServer
from federatedml.nn.training import Linked, SecureTraining


class SecureFedAVGClient(SecureTraining, FedAVGClient):  # type: ignore[misc]
    """`FedAVGClient` with the same arguments. Give it `SecureFedArguments` as `fed_args`."""


class SecureFedAVGServer(Linked, FedAVGServer):  # type: ignore[misc]
    """`FedAVGServer` for our aggregators. It takes the job's settings from the clients."""

    _first_wait = Settings.setup_timeout

    def init_aggregator(self, ctx: Context) -> AggregatorServer:
        return AggregatorServer(self._run_ctx, self._link)

    def train(self) -> None:
        if self.local_mode:
            return
        with self._linked(self._first_wait):
            self.aggregator = aggregator = self.init_aggregator(self.ctx)
            self.on_init_end(self.ctx, aggregator=aggregator)
            self.on_train_begin(self.ctx, aggregator=aggregator)
            for index, ctx in self.ctx.sub_ctx("aggregation").ctxs_range(aggregator.rounds):
                self.on_federation(ctx, aggregator=aggregator, agg_iter_idx=index)
                if aggregator.finished:
                    break
            aggregator.finish()
            self.on_train_end(self.ctx, aggregator=aggregator)
