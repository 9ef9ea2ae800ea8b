# The namespace `sandbox`, in which a pod has no egress until a tier's label or a policy selects it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: sandbox
resources:
  - namespace.yaml
  - tiers.yaml
