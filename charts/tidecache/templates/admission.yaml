# Kubernetes 1.33 refuses a CRD with these two rules, for what they might cost. A policy is charged only
# for what they do cost. crds/src/validate/tenants.rs makes the same checks.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
spec:
  matchConstraints:
    resourceRules:
      - {apiGroups: [tidecache.dev], apiVersions: [v1alpha1], resources: [cacheclusters], operations: [CREATE, UPDATE]}
  matchConditions:
    - name: has-tenants
      expression: has(object.spec.tenants) && size(object.spec.tenants) > 0
    - name: changes-the-spec
      expression: oldObject == null || oldObject.spec != object.spec
  variables:
    - name: shares
      expression: object.spec.tenants.map(t, int(quantity(string(t.share)).asApproximateFloat()))
    - name: wrong
      expression: variables.shares.filter(share, share < 65536 || share > 70368744177664)
    - name: promised
      expression: variables.shares.sum()
    - name: promisable
      expression: >-
        (int(quantity(string(object.spec.cohorts.capacity)).asApproximateFloat()) / 16 * 15 - 1048576)
        * object.spec.cohorts.max / object.spec.cohorts.copies
  validations:
    - expression: size(variables.wrong) == 0
      messageExpression: >-
        'spec.tenants[%d].share: must be from 64Ki to 64Ti'.format([variables.shares.indexOf(variables.wrong[0])])
    - expression: variables.promised <= variables.promisable
      messageExpression: >-
        'spec.tenants: the shares add up to %dKi, and %d cohorts can hold %dKi with copies: %d'.format([
        (variables.promised + 1023) / 1024, object.spec.cohorts.max, variables.promisable / 1024, object.spec.cohorts.copies])
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- include "tidecache.metadata" . | nindent 2 }}
spec:
  policyName: {{ include "tidecache.name" . }}
  validationActions: [Deny]
