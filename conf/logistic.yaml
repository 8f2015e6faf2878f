# Three clients fit a logistic regression under encryption. FATE's homo_lr cannot use this package's aggregators.
#   flow data upload -c conf/upload/guest.json     (and host_1, host_2)
#   flow job submit -c conf/logistic.yaml
# `flashe simulate --job conf/logistic.yaml --data ...` reports the coefficients by column name.
schema_version: 2.2.0
dag:
  stage: train
  parties:
    - &guest {role: guest, party_id: ["9999"]}
    - {role: host, party_id: ["10000", "10001"]}
    - {role: arbiter, party_id: ["9998"]}
  conf: {cores: 1, computing_partitions: 1, task: {engine_run: {cores: 1}}}
  tasks:
    nn:
      component_ref: homo_nn
      inputs:
        data:
          train_data:
            data_warehouse:
              - {namespace: flashe, name: guest, parties: [*guest]}
              - {namespace: flashe, name: host_1, parties: [{role: host, party_id: ["10000"]}]}
              - {namespace: flashe, name: host_2, parties: [{role: host, party_id: ["10001"]}]}
      parameters:
        runner_module: federatedml.nn.runner
        runner_class: SecureRunner
        source: workspace
        runner_conf:
          task_type: binary
          # Every site takes as many steps, and few in a round, so that all descend the pooled loss.
          fed_args_conf: {aggregator: flashe, aggregate_strategy: steps, aggregate_freq: 5}
          model_conf:
            module_name: fate.components.components.nn.torch.base
            item_name: load_seq
            kwargs:
              seq_conf:
                0: {module_name: federatedml.nn, item_name: Standardize, kwargs: {features: 10}}
                1: {module_name: torch.nn, item_name: Linear, kwargs: {in_features: 10, out_features: 1}}
                2: {module_name: torch.nn, item_name: Sigmoid}
          loss_conf: {module_name: torch.nn, item_name: BCELoss}
          # A weight_decay of one over all sites' rows is scikit-learn's default penalty.
          optimizer_conf: {module_name: torch.optim, item_name: SGD, kwargs: {lr: 0.5, momentum: 0.9, weight_decay: 0.002}}
          training_args_conf: {max_steps: 300, per_device_train_batch_size: 256, lr_scheduler_type: linear}
