# LoRA on a GPT-2, through FATE-LLM. `examples/lora.py prepare` makes a base and each site's text, and fills in the path.
# Each client first binds its text:  flow table bind --namespace flashe --name guest_text --path PATH
# Only the lines marked "secure" differ from a stock FATE-LLM job.
schema_version: 2.2.0
dag:
  stage: train
  parties:
    - &guest {role: guest, party_id: ["9999"]}
    - &host {role: host, party_id: ["10000"]}
    - {role: arbiter, party_id: ["9998"]}
  conf: {cores: 1, computing_partitions: 1, task: {engine_run: {cores: 1}}}
  tasks:
    nn:
      component_ref: homo_nn
      inputs:
        data:
          train_data:
            data_warehouse:
              - {namespace: flashe, name: guest_text, parties: [*guest]}
              - {namespace: flashe, name: host_text, parties: [*host]}
      parameters:
        runner_module: federatedml.nn.llm_runner  # secure
        runner_class: SecureSeq2SeqRunner         # secure
        source: workspace                         # secure
        runner_conf:
          task_type: causal_lm
          save_trainable_weights_only: true
          fed_args_conf: {aggregator: flashe}     # secure
          model_conf:
            module_name: fate_llm.model_zoo.pellm.gpt2
            item_name: GPT2CLM
            kwargs:
              pretrained_path: /path/to/base
              peft_type: LoraConfig
              peft_config: {task_type: CAUSAL_LM, r: 8, lora_alpha: 16, fan_in_fan_out: true, target_modules: [c_attn, c_fc, c_proj]}
          dataset_conf: {module_name: federatedml.workloads, item_name: ExampleDataset, kwargs: {example: text}}
          training_args_conf:
            num_train_epochs: 4
            per_device_train_batch_size: 16
            learning_rate: 0.005
            remove_unused_columns: false
