# Pods start far faster here than in a cloud. This keeps cohorts unready for five seconds, so that
# a launch that comes too late shows as evictions.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: {name: slow-start}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
    objectSelector:
      matchLabels: {tidecache.dev/role: cohort}
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: rising}
  reinvocationPolicy: Never
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: '[JSONPatch{op: "add", path: "/spec/containers/0/readinessProbe/initialDelaySeconds", value: 5}]'
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: {name: slow-start}
spec: {policyName: slow-start}
