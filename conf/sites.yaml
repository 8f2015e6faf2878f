# conf/train.yaml for three sites with a Flow each: a guest, a host and an arbiter. `make sites-demo` runs it.
schema_version: 2.2.0
dag:
  stage: train
  parties:
    - &guest {role: guest, party_id: ["9999"]}
    - {role: host, party_id: ["10000"]}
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
      parameters:
        runner_module: federatedml.nn.runner
        runner_class: SecureRunner
        source: workspace
        runner_conf:
          task_type: binary
          fed_args_conf:
            aggregator: flashe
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
          optimizer_conf: {module_name: torch.optim, item_name: Adam, kwargs: {lr: 0.01}}
          training_args_conf:
            num_train_epochs: 15
            per_device_train_batch_size: 32
    evaluation:
      component_ref: evaluation
      stage: default
      parties: [*guest]
      dependent_tasks: [nn]
      inputs:
        data:
          input_datas:
            task_output_artifact:
              - {producer_task: nn, output_artifact_key: train_output_data, parties: [*guest]}
      parameters: {metrics: [auc, binary_accuracy]}
