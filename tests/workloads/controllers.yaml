# Kinds that the compiler has no list of, each with its pod templates where its controller keeps them.
apiVersion: sandbox.opensandbox.io/v1alpha1
kind: Pool
metadata: {name: warm}
spec:
  template:
    spec: {containers: [{name: main, image: agent}]}
  capacitySpec: {poolMax: 5}
---
apiVersion: sandbox.opensandbox.io/v1alpha1
kind: BatchSandbox
metadata: {name: batch}
spec:
  replicas: 2
  template:
    spec: {containers: [{name: main, image: agent}]}
---
apiVersion: argoproj.io/v1alpha1
kind: Rollout
metadata: {name: canary}
spec:
  selector: {matchLabels: {app: canary}}
  template:
    metadata: {labels: {app: canary, egress-tier: internet}}
    spec: {containers: [{name: main, image: agent}]}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledJob
metadata: {name: worker}
spec:
  jobTargetRef:
    template:
      spec: {containers: [{name: main, image: agent}]}
---
apiVersion: jobset.x-k8s.io/v1alpha2
kind: JobSet
metadata: {name: training}
spec:
  replicatedJobs:
    - name: leader
      template: {spec: {template: {spec: {containers: [{name: main, image: agent}]}}}}
    - name: workers
      template: {spec: {template: {spec: {containers: [{name: main, image: agent}]}}}}
---
apiVersion: ray.io/v1
kind: RayJob
metadata: {name: rollouts}
spec:
  rayClusterSpec:
    headGroupSpec:
      template: {spec: {containers: [{name: main, image: agent}]}}
    workerGroupSpecs:
      - groupName: small
        template: {spec: {containers: [{name: main, image: agent}]}}
---
apiVersion: actions.github.com/v1alpha1
kind: AutoscalingRunnerSet
metadata: {name: runners}
spec:
  template:
    spec: {containers: [{name: main, image: agent}]}
---
apiVersion: v1
kind: PodTemplate
metadata: {name: plain}
template:
  spec: {containers: [{name: main, image: agent}]}
---
apiVersion: example.com/v1
kind: Dispatcher
metadata: {name: odd-keys}
spec:
  dispatch:
    "a/b~1": {spec: {containers: [{name: main}]}}
