# The paper's GRU. Each client first binds its Shakespeare CSV file, or a folder of them:
#   flow table bind --namespace flashe --name plays --path PATH
schema_version: 2.2.0
dag:
  stage: train
  parties:
    - &guest {role: guest, party_id: ["9999"]}
    - &hosts {role: host, party_id: ["10000", "10001"]}
    - {role: arbiter, party_id: ["9998"]}
  conf: {cores: 1, computing_partitions: 1, task: {engine_run: {cores: 1}}}
  tasks:
    nn:
      component_ref: homo_nn
      inputs: {data: {train_data: {data_warehouse: {namespace: flashe, name: plays, parties: [*guest, *hosts]}}}}
      parameters:
        runner_module: federatedml.nn.runner
        runner_class: SecureRunner
        source: workspace
        runner_conf:
          task_type: causal_lm
          fed_args_conf: {aggregator: flashe}
          model_conf: {module_name: federatedml.workloads, item_name: GRU}
          # Leave out samples to train on every row.
          dataset_conf: {module_name: federatedml.workloads, item_name: ExampleDataset, kwargs: {example: gru, samples: 256}}
          loss_conf: {module_name: torch.nn, item_name: CrossEntropyLoss, kwargs: {ignore_index: 0}}
          optimizer_conf: {module_name: torch.optim, item_name: Adam, kwargs: {lr: 0.01}}
          training_args_conf: {num_train_epochs: 2, per_device_train_batch_size: 128}
