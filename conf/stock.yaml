# A job on stock FATE, whose arbiter would see the model. Submit it to see that a site's permission hook is loaded:
# Flow must answer "fate-flashe refuses this job". It names no data, so without the hook it only fails.
schema_version: 2.2.0
dag:
  stage: train
  parties:
    - {role: guest, party_id: ["9999"]}
    - {role: host, party_id: ["10000"]}
    - {role: arbiter, party_id: ["9998"]}
  tasks:
    nn: {component_ref: homo_nn}
