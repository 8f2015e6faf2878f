# The paper's ResNet-20. Each client first binds its folder of CIFAR-10 or IDX files:
#   flow table bind --namespace flashe --name images --path /usr/share/datasets/fashion-mnist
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
      inputs: {data: {train_data: {data_warehouse: {namespace: flashe, name: images, parties: [*guest, *hosts]}}}}
      parameters:
        runner_module: federatedml.nn.runner
        runner_class: SecureRunner
        source: workspace
        runner_conf:
          task_type: multi
          fed_args_conf: {aggregator: flashe}
          model_conf: {module_name: federatedml.workloads, item_name: ResNet20}
          # Leave out samples to train on every row.
          dataset_conf: {module_name: federatedml.workloads, item_name: ExampleDataset, kwargs: {example: resnet20, samples: 256}}
          loss_conf: {module_name: torch.nn, item_name: CrossEntropyLoss}
          optimizer_conf: {module_name: torch.optim, item_name: Adam, kwargs: {lr: 0.0001}}
          training_args_conf: {num_train_epochs: 2, per_device_train_batch_size: 128}
