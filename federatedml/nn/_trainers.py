"""FATE's FedAVG trainers, with encrypted aggregation."""

from fate.arch import Context
from fate.ml.nn.homo.fedavg import FedAVGClient, FedAVGServer

from federatedml.framework.job import Settings
from federatedml.nn.aggregators import AggregatorServer
from federatedml.nn.training import Linked, SecureTraining


class SecureFedAVGClient(SecureTraining, FedAVGClient):  # type: ignore[misc]
    """A client's trainer for federated averaging under encryption. It stands in for FATE's `FedAVGClient`.

    It takes all of that class's arguments. These are the ones that most programs give.

    Args:
        ctx: FATE's context.
        model: A torch module. All clients start from the weights of one of them, who is picked at random.
        training_args: FATE's `TrainingArguments`.
        fed_args: A `SecureFedArguments`.
        train_set: This site's rows. Their number is the site's weight in the average.
        val_set: This site's validation rows, if it has any.
        loss_fn: The loss.
        optimizer: The optimizer.

    Raises:
        ConfigError: The settings are wrong, or this site's file refuses them.
        DataError: Training diverged, or the site has no rows.
        IntegrityError: A sum was altered on its way. The model is then the last good one.
        PeerError: Another party failed, or was silent past its deadline.

    Example:
        arguments = TrainingArguments(num_train_epochs=5), SecureFedArguments()
        SecureFedAVGClient(ctx, model, *arguments, train_set=rows, loss_fn=loss, optimizer=optimizer).train()
    """


class SecureFedAVGServer(Linked, FedAVGServer):  # type: ignore[misc]
    """The arbiter's side of federated averaging under encryption. It stands in for FATE's `FedAVGServer`.

    It takes the job's settings from the clients, and never sees a weight or a loss.

    Args:
        ctx: FATE's context.
        local_mode: If true, the clients train alone, and `train` returns at once.

    Raises:
        ConfigError: The clients disagree on their settings or their model.
        PeerError: A client that is needed failed, or was silent past its deadline.

    Example:
        if ctx.is_on_arbiter:
            SecureFedAVGServer(ctx).train()
    """

    _first_wait = Settings.setup_timeout

    def init_aggregator(self, ctx: Context) -> AggregatorServer:
        return AggregatorServer(self._run_ctx, self._link)

    def train(self) -> None:
        """Adds the clients' ciphertexts in every round, until they have finished."""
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
