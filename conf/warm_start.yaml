# Goes on training the model of conf/train.yaml, under a new key.
# Fill in the model_id and model_version that `flow job submit` printed for that job.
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
      inputs:
        data:
          train_data:
            data_warehouse:
              - {namespace: flashe, name: guest, parties: [*guest]}
              - {namespace: flashe, name: host_1, parties: [{role: host, party_id: ["10000"]}]}
              - {namespace: flashe, name: host_2, parties: [{role: host, party_id: ["10001"]}]}
        model:
          warm_start_model:
            model_warehouse:
              model_id: MODEL_ID
              model_version: "0"
              producer_task: nn
              output_artifact_key: output_model
              parties: [*guest, *hosts]
      parameters:
        runner_module: federatedml.nn.runner
        runner_class: SecureRunner
        source: workspace
        runner_conf:  # what is left out comes from the saved model
          fed_args_conf: {aggregator: flashe}
          training_args_conf:
            per_device_train_batch_size: 32
            # Resume at the tenth checkpoint, with its optimizer, for epochs 11 to 15.
            # Without checkpoint_idx, the saved weights train for num_train_epochs more.
            checkpoint_idx: 9
            num_train_epochs: 15
