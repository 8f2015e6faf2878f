# The guest scores its own rows with the model of conf/train.yaml. Nothing is exchanged.
#   flow data upload -c conf/upload/test.json
# Fill in the model_id and model_version that `flow job submit` printed for the training job.
schema_version: 2.2.0
dag:
  stage: predict
  parties:
    - &guest {role: guest, party_id: ["9999"]}
    - {role: arbiter, party_id: ["9998"]}
  conf:
    cores: 1
    computing_partitions: 1
    task: {engine_run: {cores: 1}}
    model_warehouse: {model_id: MODEL_ID, model_version: "0"}
  tasks:
    nn:
      component_ref: homo_nn
      parties: [*guest]
      inputs:
        data:
          test_data:
            data_warehouse: {namespace: flashe, name: test, parties: [*guest]}
        model:
          input_model:
            model_warehouse: {producer_task: nn, output_artifact_key: output_model, parties: [*guest]}
