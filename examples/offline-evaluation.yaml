description: An evaluation that may call the model in the cluster, and nothing else.
tier: isolated
egress:
  - {action: allow, pods: {namespace: inference, labels: {app: vllm}}, ports: [8000]}
tests:
  - {to: "pod:inference/app=vllm:8000", expect: allow}
  - {to: "huggingface.co", expect: deny}
