apiVersion: v1
kind: Pod
metadata: {name: pod}
spec:
  initContainers: [{name: prepare, image: agent}]
  containers: [{name: agent, image: agent, securityContext: {capabilities: {drop: [ALL]}}}]
---
apiVersion: v1
kind: List
items:
  - apiVersion: apps/v1
    kind: Deployment
    metadata: {name: deployment}
    spec: &replicated
      selector: {matchLabels: {app: agent}}
      template: &template
        metadata: {labels: {app: agent, egress-tier: internet}}
        spec: {containers: [{name: agent, image: agent, securityContext: null}], volumes: null}
  - {apiVersion: apps/v1, kind: StatefulSet, metadata: {name: stateful-set}, spec: {<<: *replicated, serviceName: agent}}
  - {apiVersion: apps/v1, kind: DaemonSet, metadata: {name: daemon-set}, spec: *replicated}
  - {apiVersion: apps/v1, kind: ReplicaSet, metadata: {name: replica-set}, spec: *replicated}
  - {apiVersion: v1, kind: ReplicationController, metadata: {name: controller}, spec: {selector: {app: agent}, template: *template}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: job}
spec:
  template:
    spec: {restartPolicy: Never, containers: [{name: agent, image: agent}]}
---
apiVersion: batch/v1
kind: CronJob
metadata: {name: cron-job}
spec:
  schedule: "0 * * * *"
  jobTemplate:
    spec:
      template:
        spec: {restartPolicy: Never, containers: [{name: agent, image: agent}]}
---
apiVersion: agents.x-k8s.io/v1alpha1
kind: Sandbox
metadata: {name: sandbox}
spec:
  podTemplate:
    spec: {runtimeClassName: crun, containers: [{name: agent, image: agent}]}
---
apiVersion: extensions.agents.x-k8s.io/v1alpha1
kind: SandboxTemplate
metadata: {name: sandbox-template}
spec:
  networkPolicyManagement: Unmanaged
  podTemplate:
    spec: {containers: [{name: agent, image: agent}]}
