# While a ring's ConfigMap has the label `held`, the ring cannot change. A migration then stays at
# the point where its ranges are held.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: hold-ring}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [configmaps]}
    objectSelector:
      matchExpressions: [{key: held, operator: Exists}]
  validations:
    - expression: object.data == oldObject.data
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: hold-ring}
spec: {policyName: hold-ring, validationActions: [Deny]}
