# The tiers in the namespace `sandbox`, and the admission policy, which is cluster-wide and needs Kubernetes 1.30.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - tiers
  - admission.yaml
