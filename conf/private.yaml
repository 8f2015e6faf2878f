# conf/train.yaml, with differential privacy for each row.
# If every site pins the others' keys, the noise is distributed among them: see docs/private-training.md.
#   flashe check conf/private.yaml --rows 150
schema_version: 2.2.0
dag:
  stage: train
  parties:
    - &guest {role: guest, party_id: ["9999"]}
    - {role: host, party_id: ["10000", "10001"]}
    - {role: arbiter, party_id: ["9998"]}  # a party of its own: it must never hold a client's key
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
          fed_args_conf:
            aggregator: flashe
            aggregate_strategy: steps  # with a round after every step, the noise can be distributed
            aggregate_freq: 1
            aggregator_args:
              privacy: {epsilon: 3, delta: 1.0e-5, clip: 1.0}
          model_conf:
            module_name: fate.components.components.nn.torch.base
            item_name: load_seq
            kwargs:
              seq_conf:
                0: {module_name: torch.nn, item_name: Linear, kwargs: {in_features: 10, out_features: 16}}
                1: {module_name: torch.nn, item_name: ReLU}
                2: {module_name: torch.nn, item_name: Linear, kwargs: {in_features: 16, out_features: 1}}
                3: {module_name: torch.nn, item_name: Sigmoid}
          loss_conf: {module_name: torch.nn, item_name: BCELoss}
          optimizer_conf: {module_name: torch.optim, item_name: SGD, kwargs: {lr: 1.0}}
          training_args_conf:
            max_steps: 20
            per_device_train_batch_size: 64  # what a site expects to draw
